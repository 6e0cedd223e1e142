/* Two threads take turns by semaphores, and now and then nap and move to another CPU. */
#include "puppet.h"

#include <sched.h>
#include <semaphore.h>
#include <sys/resource.h>

static sem_t turn[2];
static long rounds;
static _Atomic long sleeps;
static cpu_set_t allowed;

static void move_to(long number) {
    cpu_set_t one;
    CPU_ZERO(&one);
    for (long cpu = 0, left = number % CPU_COUNT(&allowed); left >= 0; cpu++)
        if (CPU_ISSET(cpu, &allowed) && left-- == 0)
            CPU_SET(cpu, &one);
    CHECK(sched_setaffinity(0, sizeof one, &one) == 0);
}

static void *play(void *argument) {
    long own = (long)argument;
    for (long round = 0; round < rounds; round++) {
        sem_wait(&turn[own]);
        if (round % 50 == 0)
            nap(1);
        if (round % 20 == 0)
            move_to(round / 20 + own * (round / 40));
        sem_post(&turn[!own]);
    }
    struct rusage usage;
    getrusage(RUSAGE_THREAD, &usage);
    sleeps += usage.ru_nvcsw;
    return NULL;
}

/* Replies with the kernel's count of the two threads' sleeps. */
static long take_turns(long count) {
    rounds = count, sleeps = 0;
    sem_init(&turn[0], 0, 1);
    sem_init(&turn[1], 0, 0);
    CHECK(sched_getaffinity(0, sizeof allowed, &allowed) == 0);
    pthread_t first = spawn(play, (void *)0), second = spawn(play, (void *)1);
    pthread_join(first, NULL);
    pthread_join(second, NULL);
    return sleeps;
}

int main(int count, char **arguments) {
    (void)count;
    return obey((struct step[]){STEP(take_turns), {0}}, arguments);
}
