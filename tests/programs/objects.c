/* Calls whose results are not the bytes that they moved, and files that have no plain path. */
#include "puppet.h"

#include <linux/openat2.h>
#include <netinet/in.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>

static char buffer[1000];

/* Each of the three calls looks at 100 bytes, and one `recv` then takes them. */
static long peek(long unused) {
    int ends[2];
    struct iovec part = {buffer, 100};
    struct mmsghdr message = {.msg_hdr = {.msg_iov = &part, .msg_iovlen = 1}};
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0 && write(ends[0], buffer, 100) == 100);
    CHECK(recv(ends[1], buffer, 100, MSG_PEEK) == 100);
    CHECK(recvmsg(ends[1], &message.msg_hdr, MSG_PEEK) == 100);
    CHECK(recvmmsg(ends[1], &message, 1, MSG_PEEK, NULL) == 1);
    return recv(ends[1], buffer, 100, 0);
}

/* Four datagrams of 1,000 bytes go into buffers of 10, 30, 30 and 30. */
static long truncated(long unused) {
    int ends[2];
    struct iovec parts[] = {{buffer, 10}, {buffer, 20}};
    struct mmsghdr message = {.msg_hdr = {.msg_iov = parts, .msg_iovlen = 2}}, two[] = {message, message};
    CHECK(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
    for (int i = 0; i < 4; i++)
        CHECK(write(ends[0], buffer, 1000) == 1000);
    CHECK(recv(ends[1], buffer, 10, MSG_TRUNC) == 1000);
    CHECK(recvmsg(ends[1], &message.msg_hdr, MSG_TRUNC) == 1000);
    return recvmmsg(ends[1], two, 2, MSG_TRUNC, NULL);
}

/* Returns the inode of a pipe that gets 100 bytes and gives them once, after `tee` has copied them. */
static long copied(long unused) {
    int from[2], to[2];
    struct stat status;
    CHECK(pipe(from) == 0 && pipe(to) == 0 && write(from[1], buffer, 100) == 100);
    CHECK(tee(from[0], to[1], 100, 0) == 100 && read(from[0], buffer, 100) == 100);
    CHECK(fstat(from[0], &status) == 0);
    return status.st_ino;
}

/* Syncs the file `mapped-N` N + 1 times, among enough mappings to make their tree deep. */
static long mapped(long unused) {
    char *maps[3], name[16];
    int page = getpagesize();
    for (int file = 0; file < 3; file++) {
        sprintf(name, "mapped-%d", file);
        int fd = open(name, O_RDWR | O_CREAT, 0666);
        CHECK(ftruncate(fd, 2 * page) == 0);
        maps[file] = mmap(NULL, 2 * page, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        close(fd);
        for (int i = 0; i < 500; i++)
            mmap(NULL, 4096, i % 2 ? PROT_READ : PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    }
    for (int file = 0; file < 3; file++)
        for (int i = 0; i <= file; i++)
            CHECK(msync(maps[file] + i % 2 * page, 4096, MS_SYNC) == 0);
    return msync(mmap(NULL, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 4096, MS_SYNC);
}

/* They are closed unused, so no packet is sent or read. */
static long raw(long unused) {
    return close(socket(AF_INET, SOCK_RAW, IPPROTO_TCP)) | close(socket(AF_INET, SOCK_RAW, IPPROTO_UDP));
}

/* Leaves descriptors 3 to 6 open. */
static long pathless(long unused) {
    int fds[] = {memfd_create("cache", 0), memfd_create("a/../..", 0), syscall(SYS_pidfd_open, getpid(), 0),
                 open("/proc/self/ns/uts", O_RDONLY)};
    for (int i = 0; i < 4; i++)
        fsync(fds[i]);
    return 0;
}

static long opens(long unused) {
    struct open_how how[] = {{O_RDWR | O_CREAT, 0666}, {O_RDONLY}};
    for (int i = 0; i < 2; i++)
        CHECK(syscall(SYS_openat2, AT_FDCWD, "made", how + i, sizeof *how) >= 0);
    return open(".", O_RDWR | O_TMPFILE, 0666) < 0;
}

int main(int count, char **arguments) {
    static const struct step steps[] = {
        STEP(peek), STEP(truncated), STEP(copied), STEP(mapped), STEP(raw), STEP(pathless), STEP(opens), {0},
    };
    return obey(steps, arguments);
}
