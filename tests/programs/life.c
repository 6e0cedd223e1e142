/* Does the odd things that a process can do with its threads, programs and descriptors. */
#include "puppet.h"
#include <dlfcn.h>
#include <linux/sched.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/time.h>

pthread_mutex_t stall_lock = PTHREAD_MUTEX_INITIALIZER;
static char **arguments;
static int mail[2];
static pid_t twin_pid;

/* Waits for a mutex that it holds itself, until the time is up. */
static long stall(long millis) {
    struct timespec until;
    clock_gettime(CLOCK_REALTIME, &until);
    long nanos = until.tv_nsec + millis * 1000000;
    until = (struct timespec){until.tv_sec + nanos / 1000000000, nanos % 1000000000};
    pthread_mutex_lock(&stall_lock);
    CHECK(pthread_mutex_timedlock(&stall_lock, &until) == ETIMEDOUT); /* site: stall */
    return pthread_mutex_unlock(&stall_lock);
}

static long writes(long count) {
    int null = open("/dev/null", O_WRONLY);
    while (count--)
        CHECK(write(null, "x", 1) == 1); /* site: write */
    return close(null);
}

/* Runs itself as a program that lives for a few milliseconds. */
static long brief(long unused) {
    pid_t pid = fork();
    if (pid == 0)
        _exit(execl(arguments[0], arguments[0], "stall 2", NULL));
    /* The child's line is the reply. */
    CHECK(waitpid(pid, NULL, 0) == pid);
    return pid;
}

/* Loads plugin-N.so. Returns its handle. */
static long load(long number) {
    char name[32];
    snprintf(name, sizeof name, "./plugin-%ld.so", number);
    void *library = dlopen(name, RTLD_NOW);
    CHECK(library);
    return (long)library;
}

/* Loads plugin-N.so, runs it and unloads it. Returns where it lay. */
static long plugin(long number) {
    void *library = (void *)load(number);
    void (*run)(void) = dlsym(library, "run");
    run();
    dlclose(library);
    return (long)run;
}

static void *become(void *unused) {
    execl(arguments[0], arguments[0], NULL);
    abort();
}

/* The new program's greeting is the reply. */
static long exec_from_thread(long unused) {
    spawn(become, NULL);
    return pause();
}

static const struct step *all_steps;

static void *carry_on(void *main_thread) {
    pthread_join((pthread_t)main_thread, NULL);
    exit(obey(all_steps, arguments));
}

/* Another thread takes the next steps, and its greeting is the reply. */
static long retire(long unused) {
    spawn(carry_on, (void *)pthread_self());
    pthread_exit(NULL);
}

static void on_alarm(int number) {
    CHECK(write(mail[1], "x", 1) == 1);
}

static void *interrupt(void *main_thread) {
    _Atomic int main_id = getpid();
    await_blocked(&main_id, SYS_recvfrom);
    pthread_kill((pthread_t)main_thread, SIGALRM);
    return NULL;
}

/* A signal breaks a receive. If the call is restarted, it gets a byte from the handler. */
static long interrupted(long restart) {
    char byte;
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, mail) == 0);
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_alarm, .sa_flags = restart ? SA_RESTART : 0}, NULL);
    pthread_t thread = spawn(interrupt, (void *)pthread_self());
    long received = recv(mail[0], &byte, 1, 0);
    pthread_join(thread, NULL);
    return received;
}

/* Kills a child 30 ms into a receive. Returns its pid. */
static long killed(long unused) {
    char byte;
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, mail) == 0);
    _Atomic int pid = fork();
    if (pid == 0)
        _exit(recv(mail[0], &byte, 1, 0));
    await_blocked(&pid, SYS_recvfrom);
    nap(30);
    kill(pid, SIGKILL);
    return waitpid(pid, NULL, 0);
}

static int pass(int fd) {
    char byte = 0, room[CMSG_SPACE(sizeof fd)] __attribute__((aligned(8))) = "";
    struct msghdr message = {NULL, 0, &(struct iovec){&byte, 1}, 1, room, sizeof room};
    *(struct cmsghdr *)room = (struct cmsghdr){CMSG_LEN(sizeof fd), SOL_SOCKET, SCM_RIGHTS};
    memcpy(room + CMSG_LEN(0), &fd, sizeof fd);
    CHECK((fd < 0 ? recvmsg(mail[0], &message, 0) : sendmsg(mail[1], &message, 0)) == 1);
    memcpy(&fd, room + CMSG_LEN(0), sizeof fd);
    return fd;
}

/* Leaves "passed" in a socket and open nowhere, and "first" and "second" on descriptors 50 and 51. */
static long post(long unused) {
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, mail) == 0);
    close(pass(creat("passed", 0600)));
    return dup2(creat("first", 0600), 50) + dup2(creat("second", 0600), 51);
}

/* Writes 1 byte to "passed", 2 + 4 to "first" and 8 to "second", through descriptors that it never opened. */
static long collect(long unused) {
    CHECK(write(pass(-1), "12345678", 1) == 1 && write(50, "12345678", 2) == 2);
    CHECK(write(fcntl(50, F_DUPFD, 200), "12345678", 4) == 4);
    return write(dup2(51, 50), "12345678", 8);
}

/* A child with the given pid, or any if that is 0, which makes 3 writes, and more for ever if it was given one. */
static long twin(long pid) {
    pid_t wanted = pid;
    struct clone_args how = {.exit_signal = SIGCHLD, .set_tid = pid ? (long)&wanted : 0, .set_tid_size = pid != 0};
    CHECK((twin_pid = syscall(SYS_clone3, &how, sizeof how)) >= 0);
    if (twin_pid == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        prctl(PR_SET_NAME, pid ? "second" : "first");
        for (writes(3); pid; nap(1))
            writes(1);
        pause();
    }
    _Atomic int child = twin_pid;
    await_blocked(&child, pid ? SYS_clock_nanosleep : SYS_pause);
    return twin_pid;
}

static long kill_twin(long unused) {
    kill(twin_pid, SIGKILL);
    return waitpid(twin_pid, NULL, 0);
}

static void *idle(void *unused) {
    return NULL;
}

static long churn(long threads) {
    while (threads--)
        pthread_join(spawn(idle, NULL), NULL);
    return 0;
}

int main(int count, char **given) {
    static const struct step steps[] = {
        STEP(stall), STEP(writes), STEP(brief), STEP(plugin), STEP(exec_from_thread), STEP(retire),
        STEP(interrupted), STEP(killed), STEP(post), STEP(collect), STEP(twin), STEP(kill_twin),
        STEP(churn), STEP(load), {0},
    };
    arguments = given;
    return obey(all_steps = steps, given);
}
