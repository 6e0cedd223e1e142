/* Threads nap on busy CPUs. Prints how many of the naps slept, by the kernel's count of switches. */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

enum { NAPPERS = 8, SPINNERS = 2, NAPS = 2000 };

static _Atomic int slept, finished;

static long switches(void) {
    struct rusage usage;
    getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_nvcsw;
}

static void *nap(void *unused) {
    for (int i = 0; i < NAPS; i++) {
        long before = switches();
        usleep(2000);
        slept += switches() > before;
    }
    finished++;
    return NULL;
}

static void *spin(void *unused) {
    while (finished < NAPPERS) {}
    return NULL;
}

int main(void) {
    pthread_t threads[NAPPERS + SPINNERS];
    for (int i = 0; i < NAPPERS + SPINNERS; i++)
        pthread_create(&threads[i], NULL, i < NAPPERS ? nap : spin, NULL);
    for (int i = 0; i < NAPPERS + SPINNERS; i++)
        pthread_join(threads[i], NULL);
    printf("%d\n", slept);
}
