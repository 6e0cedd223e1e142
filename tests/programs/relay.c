/* The main thread hands a turn to one of two threads, and waits to get it back.
 * Prints how often it slept for each, by the kernel's count. */
#define _GNU_SOURCE
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <sys/resource.h>

enum { TURNS = 4000 };
static sem_t baton, turns[2];

static long sleeps(void) {
    struct rusage usage;
    getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_nvcsw;
}

/* Long enough for the main thread to fall asleep. */
static void await_turn(sem_t *turn) {
    sem_wait(turn);
    for (volatile int i = 0; i < 20000; i++) {}
}

static void *often(void *unused) {
    pthread_setname_np(pthread_self(), "often");
    for (;;) {
        await_turn(&turns[0]);
        sem_post(&baton); /* site: odd */
        await_turn(&turns[0]);
        sem_post(&baton); /* site: even */
    }
}

static void *seldom(void *unused) {
    pthread_setname_np(pthread_self(), "seldom");
    for (;;) {
        await_turn(&turns[1]);
        sem_post(&baton);
    }
}

int main(void) {
    pthread_t thread;
    long slept[2] = {0};
    sem_init(&baton, 0, 0), sem_init(&turns[0], 0, 0), sem_init(&turns[1], 0, 0);
    pthread_create(&thread, NULL, often, NULL);
    pthread_create(&thread, NULL, seldom, NULL);
    for (int i = 0; i < TURNS; i++) {
        int next = i % 5 == 0;
        sem_post(&turns[next]);
        long before = sleeps();
        sem_wait(&baton);
        slept[next] += sleeps() - before;
    }
    printf("%ld %ld\n", slept[0], slept[1]);
}
