/* I/O of known counts and sizes, in the current directory. */
#include "puppet.h"

#include "gate.h"

#include <arpa/inet.h>
#include <linux/io_uring.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <sys/un.h>

static char buffer[4096];
static int locked;

static int create(const char *name) {
    int fd = open(name, O_RDWR | O_CREAT, 0666);
    CHECK(fd >= 0);
    return fd;
}

/* 9 writes of 1,030 bytes in all, 4 reads of 1,030, and 4 other calls. */
static long data(long unused) {
    int fd = create("data");
    for (int i = 0; i < 7; i++)
        CHECK(write(fd, buffer, 100) == 100); /* site: write */
    struct iovec parts[] = {{buffer, 10}, {buffer, 20}};
    CHECK(writev(fd, parts, 2) == 30);
    CHECK(pwrite(fd, buffer, 300, 730) == 300);
    CHECK(fsync(fd) == 0); /* site: sync */
    CHECK(preadv(fd, parts, 2, 0) == 30);
    CHECK(pread(fd, buffer, 500, 30) == 500);
    CHECK(pread(fd, buffer, 4096, 530) == 500);
    CHECK(read(fd, buffer, 0) == 0);
    CHECK(ftruncate(fd, 1000) == 0);
    return close(fd);
}

/* File N gets N + 1 bytes. All share one descriptor number, and each is deleted at once. */
static long short_lived(long count) {
    int first = -1;
    for (int i = 0; i < count; i++) {
        char name[32];
        sprintf(name, "short-%d", i);
        int fd = create(name);
        CHECK(first < 0 || fd == first);
        first = fd;
        CHECK(write(fd, buffer, i + 1) == i + 1);
        close(fd);
        CHECK(unlink(name) == 0);
    }
    return 0;
}

/* Writes to `count` files, the first 1,000 of them in "picked", and locks the first 50. */
static long many(long count) {
    mkdir("picked", 0777);
    mkdir("other", 0777);
    for (int i = 0; i < count; i++) {
        char name[32];
        sprintf(name, "%s/%d", i < 1000 ? "picked" : "other", i);
        int fd = create(name);
        CHECK(write(fd, buffer, 1) == 1);
        CHECK(i >= 50 || flock(fd, LOCK_EX) == 0);
        close(fd);
        unlink(name);
    }
    return 0;
}

/* Write N has N bytes, so that each can be told from the others. */
static long writes(long count) {
    static char zeros[1 << 16];
    static int null;
    if (!null)
        null = open("/dev/null", O_WRONLY);
    for (long i = 1; i <= count; i++)
        CHECK(write(null, zeros, i % sizeof zeros) >= 0);
    return 0;
}

static void *write_once(void *unused) {
    writes(1);
    return NULL;
}

static long threads(long count) {
    writes(0);
    while (count--)
        pthread_join(spawn(write_once, NULL), NULL);
    return 0;
}

/* Moves 1,000 bytes from "data" to "copy" twice, without reading them. */
static long copy(long unused) {
    int from = create("data"), to = create("copy");
    off64_t start = 0;
    CHECK(copy_file_range(from, &start, to, NULL, 4096, 0) == 1000);
    CHECK(sendfile(to, from, NULL, 4096) == 1000);
    return close(from) + close(to);
}

/* The client sends 5 messages of 100 bytes, and gets 2 of 30. */
static void converse(int family, void *address, socklen_t size) {
    int listener = socket(family, SOCK_STREAM, 0), client = socket(family, SOCK_STREAM, 0);
    CHECK(bind(listener, address, size) == 0 && listen(listener, 1) == 0);
    CHECK(getsockname(listener, address, &size) == 0);
    CHECK(connect(client, address, size) == 0);
    int server = accept(listener, NULL, NULL);
    for (int i = 0; i < 5; i++) {
        CHECK((i % 2 ? send(client, buffer, 100, 0) : write(client, buffer, 100)) == 100);
        CHECK(recv(server, buffer, 100, MSG_WAITALL) == 100);
    }
    struct msghdr message = {.msg_iov = &(struct iovec){buffer, 30}, .msg_iovlen = 1};
    for (int i = 0; i < 2; i++)
        CHECK(sendmsg(server, &message, 0) == 30 && recvmsg(client, &message, MSG_WAITALL) == 30);
    CHECK(close(client) + close(server) + close(listener) == 0);
}

static struct sockaddr_in loopback(void) {
    return (struct sockaddr_in){.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
}

/* Returns the server's port. */
static long tcp(long unused) {
    struct sockaddr_in address = loopback();
    converse(AF_INET, &address, sizeof address);
    return ntohs(address.sin_port);
}

static long local(long unused) {
    struct sockaddr_un address = {AF_UNIX, "meeting.sock"};
    converse(AF_UNIX, &address, sizeof address);
    return 0;
}

/* One call sends datagrams of 10, 20 and 30 bytes, and one receives them. */
static long udp(long unused) {
    struct sockaddr_in address = loopback();
    socklen_t size = sizeof address;
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    CHECK(bind(fd, (void *)&address, size) == 0 && getsockname(fd, (void *)&address, &size) == 0);
    struct iovec parts[] = {{buffer, 10}, {buffer, 20}, {buffer, 30}};
    struct mmsghdr messages[3];
    for (int i = 0; i < 3; i++)
        messages[i] = (struct mmsghdr){{&address, size, &parts[i], 1}};
    CHECK(sendmmsg(fd, messages, 3, 0) == 3 && recvmmsg(fd, messages, 3, 0, NULL) == 3);
    return ntohs(address.sin_port);
}

/* One call for each of the remaining instruments. */
static long assorted(long unused) {
    int events = eventfd(0, 0);
    CHECK(eventfd_write(events, 1) == 0);
    CHECK(fsync(open(".", O_RDONLY)) == 0 || errno == EINVAL);
    CHECK(read(open("/proc/self/stat", O_RDONLY), buffer, 1) == 1);
    CHECK(open("missing", O_RDONLY) < 0);
    CHECK(poll(NULL, 0, 1) == 0);
    nap(1);
    CHECK(wait(NULL) < 0);
    CHECK(syscall(SYS_io_submit, 0, 0, NULL) < 0);
    CHECK(syscall(SYS_io_uring_enter, -1, 0, 0, 0, NULL, 0) < 0);
    CHECK(close(socket(AF_NETLINK, SOCK_RAW, 0)) == 0);
    return 0;
}

static long hostile_names(long unused) {
    pthread_setname_np(pthread_self(), "=a\033[31m\n\377");
    return write(create("\033]0;x\a\n\377,\"y"), buffer, 1);
}

static void *read_gate(void *unused) {
    waiter_id = gettid();
    CHECK(read(gate[0], buffer, 77) == 1); /* site: gate */
    return NULL;
}

/* Leaves a thread reading an empty pipe, and returns its id. */
static long hold(long unused) {
    return hold_at_gate(read_gate);
}

static void *read_own_size(void *size) {
    waiter_id = gettid();
    CHECK(read(gate[0], buffer, (long)size) == 0);
    return NULL;
}

static pthread_t crowded[2048];

/* Leaves `count` threads reading an empty pipe. Thread N asks for N + 1 bytes. */
static long crowd(long count) {
    CHECK(pipe(gate) == 0);
    for (long i = 0; i < count; i++) {
        waiter_id = 0;
        crowded[i] = spawn(read_own_size, (void *)(i + 1));
        await_blocked(&waiter_id, SYS_read);
    }
    return 0;
}

static long disperse(long count) {
    close(gate[1]);
    for (long i = 0; i < count; i++)
        pthread_join(crowded[i], NULL);
    return 0;
}

/* From one call site: 3 bytes to the file that was opened as "before/log", and `count` more once
   it has been opened again as "after/log". */
static long moved(long count) {
    CHECK(access("after", F_OK) != 0 || rename("after", "before") == 0);
    mkdir("before", 0777);
    int fd = create("before/log");
    CHECK(rename("before", "after") == 0);
    for (long i = 0; i < 3 + count; i++) {
        CHECK(write(fd, buffer, 1) == 1);
        if (i == 2)
            fd = create("after/log");
    }
    return 0;
}

/* Reads a socket `count` times without blocking. Before each even read N, N bytes are put in it. */
static long now_and_then(long count) {
    CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, gate) == 0);
    for (long i = 1; i <= count; i++) {
        CHECK(i % 2 || write(gate[1], buffer, i) == i);
        CHECK(read(gate[0], buffer, sizeof buffer) == (i % 2 ? -1 : i));
    }
    return 0;
}

static void *share(void *unused) {
    int fd = create("guarded");
    waiter_id = gettid();
    CHECK(flock(fd, LOCK_SH) == 0); /* site: pending */
    close(fd);
    return NULL;
}

/* Holds a flock on "guarded" that a thread waits for, and a record lock on "records". */
static long lock_files(long unused) {
    locked = create("guarded");
    CHECK(flock(locked, LOCK_EX) == 0); /* site: granted */
    CHECK(fcntl(create("records"), F_SETLKW, &(struct flock){.l_type = F_RDLCK}) == 0);
    waiter_id = 0;
    waiter = spawn(share, NULL);
    await_blocked(&waiter_id, SYS_flock);
    return waiter_id;
}

static long unlock_file(long unused) {
    CHECK(flock(locked, LOCK_UN) == 0);
    return pthread_join(waiter, NULL);
}

/* A child becomes the user `uid`, and makes 3 writes. Returns its pid. */
static long child(long uid) {
    pid_t pid = fork();
    if (pid == 0) {
        CHECK(setuid(uid) == 0);
        _exit(writes(3));
    }
    return waitpid(pid, NULL, 0);
}

/* A 32-bit `read`, whose number means `close` to 64-bit code. */
static long compat(long unused) {
    long result = 0;
    /* Only x86-64 lets a 64-bit program make one. */
    ON_ARCH(__asm__ volatile("int $0x80" : "=a"(result) : "a"(3), "b"(-1), "D"(0) : "memory"), exit(1));
    return -result;
}

/* Leaves an io_uring worker thread behind, if the kernel allows one. Returns 0 if it does. */
static long uring_worker(long unused) {
    struct io_uring_params layout = {0};
    int ring = syscall(SYS_io_uring_setup, 1, &layout);
    if (ring < 0)
        return 1;
    struct io_uring_sqe *entry = mmap(0, sizeof *entry, PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQES);
    char *queue = mmap(0, layout.sq_off.array + 4, PROT_WRITE, MAP_SHARED, ring, IORING_OFF_SQ_RING);
    *entry = (struct io_uring_sqe){.opcode = IORING_OP_FSYNC, .fd = create("data")};
    *(volatile unsigned *)(queue + layout.sq_off.tail) = 1;
    return syscall(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS, NULL, 0) != 1;
}

int main(int count, char **arguments) {
    static const struct step steps[] = {
        STEP(data), STEP(short_lived), STEP(many), STEP(writes), STEP(threads), STEP(copy),
        STEP(tcp), STEP(local), STEP(udp), STEP(assorted), STEP(hostile_names), STEP(hold),
        STEP(release), STEP(lock_files), STEP(unlock_file), STEP(child), STEP(compat),
        STEP(uring_worker), STEP(crowd), STEP(disperse), STEP(moved), STEP(now_and_then), {0},
    };
    return obey(steps, arguments);
}
