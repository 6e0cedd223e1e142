/* releases ROUNDS: in each, the main thread waits for a lock through 300 short holds and a long one.
   The short ones take most of the time. */
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <unistd.h>

enum { SHORT_HOLDS = 300, SHORT_MICROS = 100, LONG_MICROS = 20000 };

static pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
static sem_t held, passed;
static int holds;

static void hold(int micros) {
    pthread_mutex_lock(&gate);
    sem_post(&held);
    while (*(volatile int *)&gate != 2)
        usleep(1);
    usleep(micros);
}

__attribute__((noinline)) static void briefly(void) {
    hold(SHORT_MICROS);
    pthread_mutex_unlock(&gate); /* site: short */
    sem_wait(&passed);
}

__attribute__((noinline)) static void at_length(void) {
    hold(LONG_MICROS);
    pthread_mutex_unlock(&gate); /* site: long */
    sem_wait(&passed);
}

static void *holder(void *unused) {
    for (int number = 1; number <= holds; number++)
        (number % (SHORT_HOLDS + 1) ? briefly : at_length)();
    return NULL;
}

int main(int argc, char **argv) {
    pthread_t thread;
    holds = atoi(argv[1]) * (SHORT_HOLDS + 1);
    sem_init(&held, 0, 0), sem_init(&passed, 0, 0);
    pthread_create(&thread, NULL, holder, NULL);
    for (int number = 1; number <= holds; number++) {
        sem_wait(&held);
        pthread_mutex_lock(&gate);
        pthread_mutex_unlock(&gate);
        sem_post(&passed);
    }
    pthread_join(thread, NULL);
}
