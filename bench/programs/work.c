/* The loops that the benchmarks time. Waits for a line, runs one, and prints its nanoseconds. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define CHECK(holds) ((holds) ? (void)0 : (perror(#holds), abort()))

pthread_mutex_t the_mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t gate;
static long count;

static long nanos(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000L + now.tv_nsec;
}

static void together(int threads, void *(*start)(void *)) {
    pthread_t all[8];
    for (int i = 0; i < threads; i++)
        CHECK(pthread_create(&all[i], NULL, start, NULL) == 0);
    for (int i = 0; i < threads; i++)
        pthread_join(all[i], NULL);
}

static void *reads(void *unused) {
    char byte;
    int fd = open("/dev/zero", O_RDONLY);
    for (long i = 0; i < count; i++)
        CHECK(read(fd, &byte, 1) == 1);
    close(fd);
    return NULL;
}

/* 64 regular files in a scattered order, from two call sites. */
static void mixed(void) {
    int fds[64];
    char name[32], byte = 0;
    for (int i = 0; i < 64; i++) {
        snprintf(name, sizeof name, "mixed-%d", i);
        CHECK((fds[i] = open(name, O_RDWR | O_CREAT, 0600)) >= 0 && write(fds[i], &byte, 1) == 1);
    }
    for (long i = 0; i < count; i++) {
        int fd = fds[(i * 2654435761u >> 8) % 64];
        CHECK(i % 4 ? pread(fd, &byte, 1, 0) == 1 : pwrite(fd, &byte, 1, 0) == 1);
    }
    for (int i = 0; i < 64; i++)
        close(fds[i]);
}

static void locks(void) {
    for (long i = 0; i < count; i++) {
        pthread_mutex_lock(&the_mutex);
        pthread_mutex_unlock(&the_mutex);
    }
}

/* Four threads go hand over hand round five mutexes, so a lock must wait for the other three. A
   fight over one mutex is a race that any delay changes, and runs faster when it is traced. */
static pthread_mutex_t ring[5];
static _Atomic int arrivals;
static pthread_barrier_t seated, bell;

static void *go_round(void *unused) {
    for (int first = arrivals++;;) {
        int at = first;
        pthread_barrier_wait(&bell);
        pthread_mutex_lock(&ring[at]);
        pthread_barrier_wait(&seated);
        for (long i = 0; i < count / 4; i++, at = (at + 1) % 5) {
            pthread_mutex_lock(&ring[(at + 1) % 5]);
            pthread_mutex_unlock(&ring[at]);
        }
        pthread_mutex_unlock(&ring[at]);
        pthread_barrier_wait(&bell);
    }
    return NULL;
}

static void stay_on_this_core(void) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
}

/* The threads stay, since `perf trace` sees none that start after it. They share one core, since
   the time to wake another varies more than what is measured. */
static void contend(void) {
    if (!arrivals) {
        pthread_t thread;
        stay_on_this_core();
        pthread_barrier_init(&seated, NULL, 4);
        pthread_barrier_init(&bell, NULL, 5);
        for (int i = 0; i < 4; i++)
            CHECK(pthread_create(&thread, NULL, go_round, NULL) == 0);
    }
    pthread_barrier_wait(&bell);
    pthread_barrier_wait(&bell);
}

static int there[2], back[2];

static void *echo(void *unused) {
    for (char byte; read(there[0], &byte, 1) == 1;)
        CHECK(write(back[1], &byte, 1) == 1);
    return NULL;
}

/* A byte goes to and fro between two threads. Each way is one hand-off. */
static void handoff(void) {
    char byte = 0;
    if (!there[1]) {
        pthread_t thread;
        stay_on_this_core();
        CHECK(pipe(there) == 0 && pipe(back) == 0 && pthread_create(&thread, NULL, echo, NULL) == 0);
    }
    for (long i = 0; i < count / 2; i++)
        CHECK(write(there[1], &byte, 1) == 1 && read(back[0], &byte, 1) == 1);
}

static void *linger(void *unused) {
    /* Ten sleeps on words of its own make ten edges. */
    int words[10] = {0};
    for (int i = 0; i < 10; i++)
        syscall(SYS_futex, &words[i], FUTEX_WAIT_PRIVATE, 0, &(struct timespec){.tv_nsec = 1000000});
    pthread_barrier_wait(&gate);
    return NULL;
}

/* Leaves `count` threads asleep, and waits once on 100 times as many mutexes and 10 times as many files. */
static void crowd(void) {
    pthread_attr_t small;
    pthread_t thread;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 64 << 10);
    pthread_barrier_init(&gate, NULL, count + 1);
    for (long i = 0; i < count; i++)
        CHECK(pthread_create(&thread, &small, linger, NULL) == 0);
    pthread_mutex_t *mutexes = calloc(100 * count, sizeof *mutexes);
    for (long i = 0; i < 100 * count; i++) {
        /* A time that has passed, so that the futex call returns at once. */
        pthread_mutex_lock(&mutexes[i]);
        CHECK(pthread_mutex_timedlock(&mutexes[i], &(struct timespec){.tv_sec = 1}) != 0);
    }
    for (long i = 0; i < 10 * count; i++) {
        char name[32];
        snprintf(name, sizeof name, "crowd-%ld", i);
        close(open(name, O_RDWR | O_CREAT, 0600));
    }
}

int main(void) {
    char line[64], name[32];
    puts("0");
    fflush(stdout);
    while (fgets(line, sizeof line, stdin)) {
        CHECK(sscanf(line, "%31s %ld", name, &count) == 2);
        long began = nanos();
        if (!strcmp(name, "reads"))
            reads(NULL);
        else if (!strcmp(name, "mixed"))
            mixed();
        else if (!strcmp(name, "flood"))
            together(2, reads);
        else if (!strcmp(name, "locks"))
            locks();
        else if (!strcmp(name, "contend"))
            contend();
        else if (!strcmp(name, "handoff"))
            handoff();
        else
            CHECK(!strcmp(name, "crowd")), crowd();
        printf("%ld\n", nanos() - began);
        fflush(stdout);
    }
}
