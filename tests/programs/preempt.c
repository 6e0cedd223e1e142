/* A real-time thread that keeps preempting a busy one, which is then often inside a probe. */
#include "puppet.h"

#include <sched.h>
#include <sys/prctl.h>

static _Atomic int stop;
static pthread_t busy;

static void *call_all_the_time(void *unused) {
    while (!stop)
        syscall(SYS_getppid);
    return NULL;
}

static void *nothing(void *unused) {
    return NULL;
}

static void *start_threads_all_the_time(void *unused) {
    while (!stop)
        pthread_join(spawn(nothing, NULL), NULL);
    return NULL;
}

static void begin(void *(*work)(void *)) {
    cpu_set_t one = {0};
    CPU_SET(sched_getcpu(), &one);
    CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
    stop = 0;
    busy = spawn(work, NULL);
    /* Where that is not allowed, the ordinary scheduler preempts less often. */
    sched_setscheduler(0, SCHED_FIFO | SCHED_RESET_ON_FORK, &(struct sched_param){1});
}

static long end(void) {
    stop = 1;
    return pthread_join(busy, NULL);
}

/* As many sleeps as writes to /dev/null. */
static long sleep_and_write(long rounds) {
    int null = open("/dev/null", O_WRONLY);
    begin(call_all_the_time);
    for (long i = 0; i < rounds; i++) {
        usleep(300 + i % 7);
        CHECK(write(null, "x", 1) == 1);
    }
    return end();
}

/* Starts children named `lasting`, and threads that end at once. */
static long start_tasks(long rounds) {
    begin(start_threads_all_the_time);
    for (long i = 0; i < rounds; i++) {
        usleep(100 + i % 31);
        if (fork() == 0)
            for (prctl(PR_SET_PDEATHSIG, SIGKILL), prctl(PR_SET_NAME, "lasting");;)
                nap(1000000);
        pthread_join(spawn(nothing, NULL), NULL);
    }
    return end();
}

int main(int count, char **arguments) {
    static const struct step steps[] = {STEP(sleep_and_write), STEP(start_tasks), {0}};
    return obey(steps, arguments);
}
