/* Threads that get in each other's way for good. */
#include "puppet.h"

#include <sys/file.h>

pthread_mutex_t lock_a = PTHREAD_MUTEX_INITIALIZER, lock_b = PTHREAD_MUTEX_INITIALIZER;
pthread_rwlock_t lock_c = PTHREAD_RWLOCK_INITIALIZER;
struct {
    long other[5];
    pthread_mutex_t inner;
} registry = {.inner = PTHREAD_MUTEX_INITIALIZER};

static _Atomic int ids[3], holding;
static int size;

static void meet(int number) {
    holding++;
    while (holding < size)
        nap(1);
    ids[number] = gettid();
}

static void *first(void *unused) {
    pthread_mutex_lock(&lock_a);
    meet(0);
    pthread_mutex_lock(&lock_b); /* site: first */
    return NULL;
}

static void *second(void *unused) {
    pthread_mutex_lock(&lock_b);
    meet(1);
    if (size == 2)
        pthread_mutex_lock(&lock_a); /* site: second */
    else
        pthread_rwlock_rdlock(&lock_c); /* site: reader */
    return NULL;
}

static void *third(void *unused) {
    pthread_rwlock_wrlock(&lock_c);
    meet(2);
    pthread_mutex_lock(&lock_a); /* site: third */
    return NULL;
}

/* A cycle of 2 or 3 threads. */
static long cycle(long threads) {
    void *(*starts[])(void *) = {first, second, third};
    size = threads;
    for (int i = 0; i < size; i++)
        spawn(starts[i], NULL);
    for (int i = 0; i < size; i++)
        await_blocked(&ids[i], SYS_futex);
    return 0;
}

static long id(long number) {
    return ids[number];
}

static void *enter_registry(void *unused) {
    ids[0] = gettid();
    pthread_mutex_lock(&registry.inner); /* site: registry */
    pthread_mutex_unlock(&registry.inner);
    return NULL;
}

static void *join(void *thread) {
    ids[1] = gettid();
    pthread_join((pthread_t)thread, NULL); /* site: join */
    return NULL;
}

static void *lock_file(void *unused) {
    int fd = open("guarded", O_RDONLY);
    ids[2] = gettid();
    flock(fd, LOCK_EX); /* site: file */
    return NULL;
}

/* No cycle: thread 0 waits for the main thread, 1 for the end of 0, and 2 for the main thread's file. */
static long queue(long unused) {
    pthread_mutex_lock(&registry.inner);
    CHECK(flock(open("guarded", O_RDWR | O_CREAT, 0666), LOCK_EX) == 0);
    spawn(join, (void *)spawn(enter_registry, NULL));
    spawn(lock_file, NULL);
    for (int i = 0; i < 3; i++)
        await_blocked(&ids[i], i < 2 ? SYS_futex : SYS_flock);
    return 0;
}

int main(int count, char **arguments) {
    static const struct step steps[] = {STEP(cycle), STEP(id), STEP(queue), {0}};
    return obey(steps, arguments);
}
