/* Known numbers of calls to each family of functions. Builds with glibc and with musl. */
#include "puppet.h"

#include <semaphore.h>
#include <sys/mman.h>
#include <sys/socket.h>

pthread_mutex_t the_mutex = PTHREAD_MUTEX_INITIALIZER, cond_mutex = PTHREAD_MUTEX_INITIALIZER;
pthread_mutex_t busy_mutex = PTHREAD_MUTEX_INITIALIZER, held_mutex;
pthread_rwlock_t the_rwlock = PTHREAD_RWLOCK_INITIALIZER;
pthread_cond_t the_cond = PTHREAD_COND_INITIALIZER;
sem_t the_sem;
int the_word;

static _Atomic int waiter_id, stop;
static _Atomic long taken;
static pthread_t threads[3];

static struct timespec in(long millis) {
    struct timespec time;
    clock_gettime(CLOCK_REALTIME, &time);
    time.tv_nsec += millis * 1000000;
    return (struct timespec){time.tv_sec + time.tv_nsec / 1000000000, time.tv_nsec % 1000000000};
}

/* Each round makes 3 mutex, 6 rwlock, 1 cond, 3 sem, 1 futex, 2 file and 2 socket calls. */
static long rounds(long count) {
    int pair[2], null = open("/dev/null", O_RDWR);
    char byte = 0;
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, pair) == 0 && sem_init(&the_sem, 0, 3 * count) == 0);
    while (count--) {
        struct timespec later = in(60000), soon = in(1);
        CHECK(!pthread_mutex_lock(&the_mutex) && !pthread_mutex_unlock(&the_mutex));
        CHECK(!pthread_mutex_trylock(&the_mutex) && !pthread_mutex_unlock(&the_mutex));
        CHECK(!pthread_mutex_timedlock(&the_mutex, &later) && !pthread_mutex_unlock(&the_mutex));

        CHECK(!pthread_rwlock_rdlock(&the_rwlock) && !pthread_rwlock_unlock(&the_rwlock));
        CHECK(!pthread_rwlock_wrlock(&the_rwlock) && !pthread_rwlock_unlock(&the_rwlock));
        CHECK(!pthread_rwlock_tryrdlock(&the_rwlock) && !pthread_rwlock_unlock(&the_rwlock));
        CHECK(!pthread_rwlock_trywrlock(&the_rwlock) && !pthread_rwlock_unlock(&the_rwlock));
        CHECK(!pthread_rwlock_timedrdlock(&the_rwlock, &later) && !pthread_rwlock_unlock(&the_rwlock));
        CHECK(!pthread_rwlock_timedwrlock(&the_rwlock, &later) && !pthread_rwlock_unlock(&the_rwlock));

        pthread_mutex_lock(&cond_mutex);
        CHECK(pthread_cond_timedwait(&the_cond, &cond_mutex, &soon) == ETIMEDOUT);
        pthread_mutex_unlock(&cond_mutex);

        CHECK(!sem_wait(&the_sem) && !sem_trywait(&the_sem) && !sem_timedwait(&the_sem, &later));
        CHECK(syscall(SYS_futex, &the_word, 0, 1, NULL) < 0 && syscall(SYS_gettid) > 0);
        CHECK(write(null, &byte, 1) == 1 && pread(null, &byte, 1, 0) == 0);
        CHECK(send(pair[0], &byte, 1, 0) == 1 && read(pair[1], &byte, 1) == 1);
    }
    return 0;
}

/* Holds a recursive mutex for 2 spans of 30 ms, around a condition wait. Returns their nanoseconds. */
static long hold_twice(long unused) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_RECURSIVE);
    pthread_mutex_init(&held_mutex, &attributes);
    /* A page fault or a preemption between a call and the clock would be a hold that only we miss. */
    mlockall(MCL_CURRENT);
    pthread_setschedparam(pthread_self(), SCHED_FIFO, &(struct sched_param){.sched_priority = 1});

    pthread_mutex_lock(&held_mutex); /* site: holder */
    long held = -nanos();
    CHECK(!pthread_mutex_trylock(&held_mutex) && !pthread_mutex_unlock(&held_mutex));
    nap(30);
    struct timespec soon = in(50);
    held += nanos();
    CHECK(pthread_cond_timedwait(&the_cond, &held_mutex, &soon) == ETIMEDOUT);
    held -= nanos();
    nap(30);
    held += nanos();
    pthread_mutex_unlock(&held_mutex);
    return held;
}

static void *take(void *unused) {
    waiter_id = gettid();
    pthread_mutex_lock(&the_mutex); /* site: waiter */
    pthread_mutex_unlock(&the_mutex);
    return NULL;
}

/* Takes the mutex, which another thread then waits for, and the rwlock: to write, or twice to read. */
static long seize(long to_write) {
    pthread_mutex_lock(&the_mutex);
    for (int i = to_write; i < 2; i++)
        (to_write ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&the_rwlock);
    waiter_id = 0;
    threads[0] = spawn(take, NULL);
    await_blocked(&waiter_id, SYS_futex);
    return 0;
}

static long yield(long written) {
    pthread_mutex_unlock(&the_mutex);
    for (int i = written; i < 2; i++)
        pthread_rwlock_unlock(&the_rwlock);
    return pthread_join(threads[0], NULL);
}

/* Makes, takes and destroys a mutex `count` times at one address, which it returns. */
static long recreate(long count) {
    pthread_mutex_t *mutex = malloc(sizeof *mutex);
    while (count--) {
        pthread_mutex_init(mutex, NULL);
        CHECK(!pthread_mutex_lock(mutex) && !pthread_mutex_unlock(mutex) && !pthread_mutex_destroy(mutex));
    }
    return (long)mutex;
}

static void *queue_up(void *unused) {
    while (!stop) {
        pthread_mutex_lock(&busy_mutex);
        taken++;
        nap(1);
        pthread_mutex_unlock(&busy_mutex);
        /* So that the others get their turn, and nearly every call has to wait. */
        nanosleep(&(struct timespec){.tv_nsec = 200000}, NULL);
    }
    return NULL;
}

static long start_queue(long unused) {
    for (int i = 0; i < 3; i++)
        threads[i] = spawn(queue_up, NULL);
    return 0;
}

/* Returns how often the mutex was taken. */
static long stop_queue(long unused) {
    stop = 1;
    for (int i = 0; i < 3; i++)
        pthread_join(threads[i], NULL);
    return taken;
}

int main(int count, char **arguments) {
    static const struct step steps[] = {
        STEP(rounds), STEP(hold_twice), STEP(seize), STEP(yield), STEP(recreate),
        STEP(start_queue), STEP(stop_queue), {0},
    };
    return obey(steps, arguments);
}
