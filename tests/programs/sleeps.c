/* Each step sleeps in one call for at least 30 ms, and replies with the nanoseconds that it took. */
#include "puppet.h"

#include <dlfcn.h>
#include <linux/io_uring.h>
#include <mqueue.h>
#include <poll.h>
#include <semaphore.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/msg.h>
#include <sys/resource.h>
#include <sys/sem.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <sys/un.h>

enum { MILLIS = 30 };

static _Atomic int sleeper;
static int fds[2], id;
static char block[1 << 16];
static void (*release)(void);

static void *wake(void *call) {
    await_blocked(&sleeper, (long)call);
    nap(MILLIS);
    release();
    return NULL;
}

#define TIMED(call) ({ long began = nanos(); CHECK(call); nanos() - began; })
/* Another thread runs `with` once this one has slept for long enough in system call `number`. */
#define UNTIL(number, with, call) \
    ({ sleeper = gettid(), release = with; pthread_detach(spawn(wake, (void *)(long)number)); TIMED(call); })

static void feed(void) { CHECK(write(fds[1], "12345678", 8) == 8); }
static void drain(void) { CHECK(read(fds[0], block, sizeof block) > 0); }
static void close_other(void) { close(fds[1]); }

static void full_pipe(void) {
    CHECK(pipe(fds) == 0 && write(fds[1], block, fcntl(fds[1], F_SETPIPE_SZ, 1)) == getpagesize());
}

static long in_read(long unused) {
    CHECK(pipe(fds) == 0);
    return UNTIL(SYS_read, feed, read(fds[0], block, 8) == 8); /* site: in_read */
}

static long in_write(long unused) {
    full_pipe();
    return UNTIL(SYS_write, drain, write(fds[1], "x", 1) == 1); /* site: in_write */
}

static long in_vmsplice(long unused) {
    full_pipe();
    return UNTIL(SYS_vmsplice, drain, vmsplice(fds[1], &(struct iovec){"x", 1}, 1, 0) == 1); /* site: in_vmsplice */
}

static long in_eventfd(long unused) {
    fds[0] = fds[1] = eventfd(0, 0);
    return UNTIL(SYS_read, feed, read(fds[0], block, 8) == 8); /* site: in_eventfd */
}

static long in_recv(long unused) {
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, fds) == 0);
    return UNTIL(SYS_recvfrom, feed, recv(fds[0], block, 8, 0) == 8); /* site: in_recv */
}

static struct sockaddr_un door = {AF_UNIX, "door"};
static void knock(void) { CHECK(connect(socket(AF_UNIX, SOCK_STREAM, 0), &door, sizeof door) == 0); }

static long in_accept(long unused) {
    int fd = socket(AF_UNIX, SOCK_STREAM, 0);
    CHECK(bind(fd, &door, sizeof door) == 0 && listen(fd, 1) == 0);
    return UNTIL(SYS_accept, knock, accept(fd, NULL, NULL) >= 0); /* site: in_accept */
}

static void open_fifo(void) { CHECK(open("fifo", O_WRONLY) >= 0); }

static long in_open(long unused) {
    CHECK(mkfifo("fifo", 0600) == 0);
    return UNTIL(SYS_openat, open_fifo, open("fifo", O_RDONLY) >= 0); /* site: in_open */
}

static long in_poll(long unused) {
    return TIMED(poll(NULL, 0, MILLIS + 1) == 0); /* site: in_poll */
}

static long in_select(long unused) {
    struct timeval time = {0, (MILLIS + 1) * 1000};
    return TIMED(select(0, NULL, NULL, NULL, &time) == 0); /* site: in_select */
}

static long in_epoll(long unused) {
    return TIMED(epoll_wait(epoll_create1(0), (void *)block, 1, MILLIS + 1) == 0); /* site: in_epoll */
}

static long in_nanosleep(long unused) {
    return TIMED(usleep((MILLIS + 1) * 1000) == 0); /* site: in_nanosleep */
}

static long in_sigwait(long unused) {
    sigset_t none;
    sigemptyset(&none);
    struct timespec time = {0, (MILLIS + 1) * 1000000};
    return TIMED(sigtimedwait(&none, NULL, &time) < 0); /* site: in_sigwait */
}

static long in_wait(long unused) {
    CHECK(pipe(fds) == 0);
    if (fork() == 0)
        _exit(read(fds[0], block, 8) != 8);
    return UNTIL(SYS_wait4, feed, wait(NULL) > 0); /* site: in_wait */
}

static long in_flock(long unused) {
    fds[0] = open("locked", O_RDWR | O_CREAT, 0600), fds[1] = open("locked", O_RDWR);
    CHECK(flock(fds[1], LOCK_EX) == 0);
    return UNTIL(SYS_flock, close_other, flock(fds[0], LOCK_EX) == 0); /* site: in_flock */
}

static long in_fcntl(long unused) {
    struct flock whole = {.l_type = F_WRLCK};
    fds[0] = open("ranged", O_RDWR | O_CREAT, 0600), fds[1] = open("ranged", O_RDWR);
    CHECK(fcntl(fds[1], F_OFD_SETLK, &whole) == 0);
    return UNTIL(SYS_fcntl, close_other, fcntl(fds[0], F_OFD_SETLKW, &whole) == 0); /* site: in_fcntl */
}

static void raise_semaphore(void) { CHECK(semop(id, &(struct sembuf){0, 1, 0}, 1) == 0); }

static long in_semop(long unused) {
    CHECK((id = semget(IPC_PRIVATE, 1, 0600)) >= 0);
    struct sembuf take = {0, -1, 0};
    long time = UNTIL(SYS_semtimedop, raise_semaphore, semtimedop(id, &take, 1, NULL) == 0); /* site: in_semop */
    return semctl(id, 0, IPC_RMID), time;
}

static long message[2] = {1};
static void send_message(void) { CHECK(msgsnd(id, message, 8, 0) == 0); }

static long in_msgrcv(long unused) {
    CHECK((id = msgget(IPC_PRIVATE, 0600)) >= 0);
    long time = UNTIL(SYS_msgrcv, send_message, msgrcv(id, block, 8, 0, 0) == 8); /* site: in_msgrcv */
    return msgctl(id, IPC_RMID, NULL), time;
}

static void post_to_queue(void) { CHECK(mq_send(id, "x", 1, 0) == 0); }

static long in_mq_receive(long unused) {
    char name[32];
    snprintf(name, sizeof name, "/sleeps-%d", getpid());
    CHECK((id = mq_open(name, O_RDWR | O_CREAT, 0600, NULL)) >= 0 && mq_unlink(name) == 0);
    return UNTIL(SYS_mq_timedreceive, post_to_queue, mq_receive(id, block, 8192, NULL) == 1); /* site: in_mq_receive */
}

pthread_mutex_t the_mutex = PTHREAD_MUTEX_INITIALIZER, guard = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t the_cond = PTHREAD_COND_INITIALIZER;
sem_t the_sem;
static void unlock(void) { pthread_mutex_unlock(&the_mutex); }
static void notify(void) { pthread_cond_signal(&the_cond); }
static void post(void) { sem_post(&the_sem); }

static long in_mutex(long unused) {
    pthread_mutex_lock(&the_mutex);
    return UNTIL(SYS_futex, unlock, pthread_mutex_lock(&the_mutex) == 0); /* site: in_mutex */
}

static long in_cond(long unused) {
    pthread_mutex_lock(&guard);
    return UNTIL(SYS_futex, notify, pthread_cond_wait(&the_cond, &guard) == 0); /* site: in_cond */
}

static long in_sem(long unused) {
    sem_init(&the_sem, 0, 0);
    return UNTIL(SYS_futex, post, sem_wait(&the_sem) == 0); /* site: in_sem */
}

static void nothing(void) {}

static long in_join(long unused) {
    sleeper = gettid(), release = nothing;
    return TIMED(pthread_join(spawn(wake, (void *)SYS_futex), NULL) == 0); /* site: in_join */
}

/* Its child shares its memory, and holds it up until it ends. */
static int linger(void *unused) {
    return usleep((MILLIS + 10) * 1000);
}

static long in_clone(long unused) {
    int flags = CLONE_VM | CLONE_VFORK | SIGCHLD;
    return TIMED(clone(linger, block + sizeof block, flags, NULL) > 0); /* site: in_clone */
}

/* Reads pages of the file `mapped` that are not in memory, and replies with how often it slept. */
static long faults(long pages) {
    int fd = open("mapped", O_RDONLY);
    CHECK(fd >= 0 && posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED) == 0);
    volatile char *map = mmap(NULL, pages << 12, PROT_READ, MAP_PRIVATE, fd, 0);
    CHECK(map != MAP_FAILED && madvise((void *)map, pages << 12, MADV_RANDOM) == 0);
    struct rusage before, after;
    getrusage(RUSAGE_THREAD, &before);
    for (long page = 0; page < pages; page++)
        map[page << 12]; /* site: fault */
    getrusage(RUSAGE_THREAD, &after);
    munmap((void *)map, pages << 12);
    return after.ru_nvcsw - before.ru_nvcsw;
}

/* Calls `slow` in the library `late.so`. */
static long in_library(long unused) {
    void (*slow)(void) = dlsym(dlopen("./late.so", RTLD_NOW), "slow");
    return TIMED((slow(), 1));
}

/* Writes 4,096 bytes to the file `ringed`, syncs it, and reads a pipe that stays empty for a while. */
static long requests(long unused) {
    struct io_uring_params params = {0};
    int ring = syscall(SYS_io_uring_setup, 4, &params), file = open("ringed", O_RDWR | O_CREAT, 0600);
    if (ring < 0)
        return -1;
    int access = PROT_READ | PROT_WRITE;
    char *queues = mmap(NULL, 4096, access, MAP_SHARED, ring, IORING_OFF_SQ_RING);
    struct io_uring_sqe *entries = mmap(NULL, 4096, access, MAP_SHARED, ring, IORING_OFF_SQES);
    CHECK(pipe(fds) == 0);
    entries[0] = (struct io_uring_sqe){IORING_OP_WRITE, .fd = file, .addr = (long)block, .len = 4096};
    entries[1] = (struct io_uring_sqe){IORING_OP_FSYNC, .fd = file};
    entries[2] = (struct io_uring_sqe){IORING_OP_READ, .fd = fds[0], .addr = (long)block, .len = 8, .off = -1};
    for (unsigned i = 0; i < 3; i++) {
        ((unsigned *)(queues + params.sq_off.array))[i] = i;
        *(_Atomic unsigned *)(queues + params.sq_off.tail) = i + 1;
        if (i < 2)
            CHECK(syscall(SYS_io_uring_enter, ring, 1, i + 1, IORING_ENTER_GETEVENTS, NULL, 0) == 1);
    }
    return UNTIL(SYS_io_uring_enter, feed, syscall(SYS_io_uring_enter, ring, 1, 3, IORING_ENTER_GETEVENTS, NULL, 0) == 1);
}

int main(int count, char **arguments) {
    return obey((struct step[]){STEP(in_read), STEP(in_write), STEP(in_vmsplice), STEP(in_eventfd), STEP(in_recv),
                                STEP(in_accept), STEP(in_open), STEP(in_poll), STEP(in_select), STEP(in_epoll),
                                STEP(in_nanosleep), STEP(in_sigwait), STEP(in_wait), STEP(in_flock), STEP(in_fcntl),
                                STEP(in_semop), STEP(in_msgrcv), STEP(in_mq_receive), STEP(in_mutex), STEP(in_cond),
                                STEP(in_sem), STEP(in_join), STEP(in_clone), STEP(faults), STEP(in_library),
                                STEP(requests), {0}},
                arguments);
}
