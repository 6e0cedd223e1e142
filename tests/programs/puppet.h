/* A program that does as it is told: each line of input names a step, and gets a line in reply. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "arch.h"

#define CHECK(holds) ((holds) ? (void)0 : (perror(#holds), abort()))
#define STEP(name) {#name, name}

struct step {
    const char *name;
    long (*run)(long);
};

static inline long nanos(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000L + now.tv_nsec;
}

static inline void nap(long millis) {
    nanosleep(&(struct timespec){millis / 1000, millis % 1000 * 1000000}, NULL);
}

static inline pthread_t spawn(void *(*start)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, start, argument) == 0);
    return thread;
}

/* Returns once the thread has said who it is, and is asleep in the system call. */
static inline void await_blocked(_Atomic int *tid, int call) {
    for (;; nap(1)) {
        char path[64], text[32] = "";
        if (!*tid)
            continue;
        snprintf(path, sizeof path, "/proc/%d/syscall", *tid);
        int fd = open(path, O_RDONLY);
        CHECK(fd >= 0 && read(fd, text, sizeof text - 1) > 0);
        close(fd);
        if (text[0] != 'r' && atoi(text) == call)
            return;
    }
}

static inline void perform(const struct step *step, const char *line) {
    char name[64] = "";
    long argument = 0;
    sscanf(line, "%63s %ld", name, &argument);
    while (step->name && strcmp(step->name, name) != 0)
        step++;
    CHECK(step->name);
    printf("%ld\n", step->run(argument));
    fflush(stdout);
}

/* Takes its steps from the arguments, if there are any. */
static inline int obey(const struct step *steps, char **arguments) {
    char line[128];
    for (char **argument = arguments + 1; *argument; argument++)
        perform(steps, *argument);
    if (arguments[1])
        return 0;
    puts("0");
    fflush(stdout);
    while (fgets(line, sizeof line, stdin))
        perform(steps, line);
    return 0;
}
