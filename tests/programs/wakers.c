/* wakers COUNT: the main thread sleeps COUNT times in each of five ways, each with a known waker. */
#define _GNU_SOURCE
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static pthread_mutex_t till = PTHREAD_MUTEX_INITIALIZER;
static _Atomic int turn, is_held;
static int count, ends[2];

/* It stays on its CPU meanwhile, where an interrupt would find it. */
static void await_sleep_of(int thread) {
    char path[64], stat[256] = "";
    snprintf(path, sizeof path, "/proc/%d/task/%d/wchan", thread, thread);
    while (!*stat || *stat == '0') {
        FILE *file = fopen(path, "r");
        if (!fgets(stat, sizeof stat, file))
            *stat = 0;
        fclose(file);
    }
}

static void *bystander(void *unused) {
    pthread_setname_np(pthread_self(), "bystander");
    while (turn < 1) {}
    for (int i = 1; i <= count; i++) {
        while (turn < i) {}
        pthread_mutex_lock(&till);
        is_held = i;
        while (*(volatile int *)&till != 2) {}
        await_sleep_of(getpid());
        pthread_mutex_unlock(&till); /* release */
    }
    return NULL;
}

static void ignore(int number) {}

int main(int argc, char **argv) {
    pthread_t thread;
    sigset_t user, none;
    count = atoi(argv[1]);
    sigemptyset(&none), sigemptyset(&user), sigaddset(&user, SIGUSR1);
    sigprocmask(SIG_BLOCK, &user, NULL);
    signal(SIGUSR1, ignore);
    pthread_create(&thread, NULL, bystander, NULL);
    for (int i = 0; i < count; i++)
        usleep(2000), poll(NULL, 0, 2);
    for (int i = 1; i <= count; i++) {
        for (turn = i; is_held < i;) {}
        pthread_mutex_lock(&till);
        pthread_mutex_unlock(&till);
    }
    pthread_join(thread, NULL);
    for (int i = 0; i < count; i++) {
        char byte;
        if (pipe(ends))
            abort();
        if (!fork()) {
            await_sleep_of(getppid());
            _exit(write(ends[1], "", 1) != 1);
        }
        if (read(ends[0], &byte, 1) != 1 || wait(NULL) < 0)
            abort();
        if (!fork()) {
            await_sleep_of(getppid());
            _exit(kill(getppid(), SIGUSR1));
        }
        sigsuspend(&none);
        wait(NULL);
    }
}
