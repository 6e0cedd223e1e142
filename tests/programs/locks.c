/* Waits on every kind of lock, each of them forced. Tests find the lines by their "site" comments. */
#include "puppet.h"

#include <linux/futex.h>
#include <semaphore.h>

pthread_mutex_t hot_lock = PTHREAD_MUTEX_INITIALIZER;
pthread_mutex_t cold_lock = PTHREAD_MUTEX_INITIALIZER;
pthread_mutex_t cond_lock = PTHREAD_MUTEX_INITIALIZER;
pthread_mutex_t odd_lock;
pthread_rwlock_t the_rwlock = PTHREAD_RWLOCK_INITIALIZER;
pthread_cond_t the_cond = PTHREAD_COND_INITIALIZER;
pthread_barrier_t the_barrier;
sem_t the_sem;
int the_word;

static _Atomic int waiter_id;
static _Atomic long waited;
static pthread_t waiter;

static void block(void *(*start)(void *), void *argument) {
    waiter_id = 0;
    waiter = spawn(start, argument);
    await_blocked(&waiter_id, SYS_futex);
}

static void finish(void) {
    /* Without waiting on a futex, which would be one more event. */
    while (pthread_tryjoin_np(waiter, NULL) == EBUSY)
        nap(1);
}

static void *take(void *mutex) {
    waiter_id = gettid();
    long before = nanos();
    pthread_mutex_lock(mutex); /* site: mutex */
    waited += nanos() - before;
    pthread_mutex_unlock(mutex);
    return NULL;
}

static void contend(pthread_mutex_t *mutex, long millis) {
    pthread_mutex_lock(mutex); /* site: holder */
    block(take, mutex);
    nap(millis);
    pthread_mutex_unlock(mutex);
    finish();
}

/* Returns the nanoseconds that the waiters measured. */
static long hot(long times) {
    waited = 0;
    while (times--)
        contend(&hot_lock, 20);
    return waited;
}

static long cold(long times) {
    while (times--) {
        pthread_mutex_lock(&cold_lock); /* site: cold */
        pthread_mutex_unlock(&cold_lock);
    }
    return 0;
}

static long try_cold(long times) {
    while (times--) {
        CHECK(pthread_mutex_trylock(&cold_lock) == 0);
        pthread_mutex_unlock(&cold_lock);
    }
    return 0;
}

/* Leaves a thread blocked on hot_lock, and returns its id. */
static long hold(long unused) {
    pthread_mutex_lock(&hot_lock);
    block(take, &hot_lock);
    return waiter_id;
}

static long release(long unused) {
    pthread_mutex_unlock(&hot_lock);
    finish();
    return 0;
}

static void on_signal(int number) {}

/* Wakes the blocked thread without giving it the lock, first by futex and then by signal. */
static long tease(long times) {
    signal(SIGUSR1, on_signal);
    while (times--) {
        CHECK(syscall(SYS_futex, &hot_lock, FUTEX_WAKE_PRIVATE, 1) == 1);
        nap(5);
        await_blocked(&waiter_id, SYS_futex);
        pthread_kill(waiter, SIGUSR1);
        nap(5);
        await_blocked(&waiter_id, SYS_futex);
    }
    return 0;
}

static void *hammer(void *times) {
    for (long i = 0; i < (long)times; i++) {
        pthread_mutex_lock(&hot_lock);
        if (i % 64 == 0)
            sched_yield();
        pthread_mutex_unlock(&hot_lock);
    }
    return NULL;
}

/* Four threads each take hot_lock `times` times. */
static long brawl(long times) {
    pthread_t threads[4];
    for (int i = 0; i < 4; i++)
        threads[i] = spawn(hammer, (void *)times);
    for (int i = 0; i < 4; i++)
        pthread_join(threads[i], NULL);
    return 0;
}

static long heap(long unused) {
    pthread_mutex_t *mutex = calloc(1, sizeof *mutex);
    contend(mutex, 1);
    return (long)mutex;
}

/* A priority-inheriting, a robust and an adaptive mutex, by number. */
static long odd(long kind) {
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    if (kind == 0)
        pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
    else if (kind == 1)
        pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    else
        pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_ADAPTIVE_NP);
    pthread_mutex_init(&odd_lock, &attributes);
    contend(&odd_lock, 1);
    return (long)&odd_lock;
}

static void *read_lock(void *unused) {
    waiter_id = gettid();
    pthread_rwlock_rdlock(&the_rwlock); /* site: reader */
    pthread_rwlock_unlock(&the_rwlock);
    return NULL;
}

static void *write_lock(void *unused) {
    waiter_id = gettid();
    pthread_rwlock_wrlock(&the_rwlock); /* site: writer */
    pthread_rwlock_unlock(&the_rwlock);
    return NULL;
}

/* A reader behind a writer, a writer behind a reader, and a writer behind a writer, by number. */
static long rwlock(long kind) {
    (kind == 1 ? pthread_rwlock_rdlock : pthread_rwlock_wrlock)(&the_rwlock);
    block(kind == 0 ? read_lock : write_lock, NULL);
    pthread_rwlock_unlock(&the_rwlock);
    finish();
    return (long)&the_rwlock;
}

static void *await_signal(void *unused) {
    pthread_mutex_lock(&cond_lock);
    waiter_id = gettid();
    pthread_cond_wait(&the_cond, &cond_lock); /* site: cond */
    pthread_mutex_unlock(&cond_lock);
    return NULL;
}

static long cond(long unused) {
    block(await_signal, NULL);
    pthread_cond_signal(&the_cond);
    finish();
    return (long)&the_cond;
}

/* The woken thread finds its mutex taken. */
static long cond_then_mutex(long unused) {
    block(await_signal, NULL);
    pthread_mutex_lock(&cond_lock);
    pthread_cond_signal(&the_cond);
    while (__atomic_load_n(&cond_lock.__data.__lock, __ATOMIC_SEQ_CST) != 2)
        nap(1);
    await_blocked(&waiter_id, SYS_futex);
    pthread_mutex_unlock(&cond_lock);
    finish();
    return (long)&cond_lock;
}

static long cond_timeout(long unused) {
    pthread_mutex_lock(&cond_lock);
    struct timespec soon = {time(NULL) - 1};
    CHECK(pthread_cond_timedwait(&the_cond, &cond_lock, &soon) == ETIMEDOUT); /* site: timeout */
    pthread_mutex_unlock(&cond_lock);
    return (long)&the_cond;
}

static void *await_post(void *unused) {
    waiter_id = gettid();
    sem_wait(&the_sem); /* site: sem */
    return NULL;
}

static long sem(long unused) {
    sem_init(&the_sem, 0, 0);
    block(await_post, NULL);
    sem_post(&the_sem);
    finish();
    return (long)&the_sem;
}

static void *arrive(void *unused) {
    waiter_id = gettid();
    pthread_barrier_wait(&the_barrier); /* site: barrier */
    return NULL;
}

static long barrier(long unused) {
    pthread_barrier_init(&the_barrier, NULL, 2);
    block(arrive, NULL);
    pthread_barrier_wait(&the_barrier);
    finish();
    return (long)&the_barrier;
}

static void *outlast_main(void *unused) {
    _Atomic int main_id = getpid();
    await_blocked(&main_id, SYS_futex);
    return NULL;
}

static long join(long unused) {
    pthread_join(spawn(outlast_main, NULL), NULL); /* site: join */
    return 0;
}

/* Newer than some C libraries' headers. */
enum { CALL_FUTEX_WAITV = 449, CALL_FUTEX_WAIT = 455, PRIVATE_32_BITS = FUTEX_PRIVATE_FLAG | 2 };

static void *await_word(void *call) {
    waiter_id = gettid();
    unsigned long long one[] = {0, (unsigned long)&the_word, PRIVATE_32_BITS};
    if ((long)call == CALL_FUTEX_WAITV)
        syscall(CALL_FUTEX_WAITV, one, 1, 0, NULL, 0); /* site: waitv */
    else if ((long)call == CALL_FUTEX_WAIT)
        syscall(CALL_FUTEX_WAIT, &the_word, 0L, 0xffffffffL, PRIVATE_32_BITS, NULL, 0); /* site: wait2 */
    else
        syscall(SYS_futex, &the_word, FUTEX_WAIT_PRIVATE, 0, NULL); /* site: futex */
    return NULL;
}

static long futex(long which) {
    long call = (long[]){SYS_futex, CALL_FUTEX_WAITV, CALL_FUTEX_WAIT}[which];
    waiter_id = 0;
    waiter = spawn(await_word, (void *)call);
    await_blocked(&waiter_id, call);
    syscall(SYS_futex, &the_word, FUTEX_WAKE_PRIVATE, 1);
    finish();
    return (long)&the_word;
}

static void *flush_errors(void *unused) {
    waiter_id = gettid();
    fflush(stderr); /* site: stdio */
    return NULL;
}

static long stdio(long unused) {
    flockfile(stderr);
    block(flush_errors, NULL);
    funlockfile(stderr);
    finish();
    return 0;
}

int main(int count, char **arguments) {
    static const struct step steps[] = {
        STEP(hot), STEP(cold), STEP(try_cold), STEP(hold), STEP(release), STEP(tease), STEP(brawl),
        STEP(heap), STEP(odd), STEP(rwlock), STEP(cond), STEP(cond_then_mutex), STEP(cond_timeout),
        STEP(sem), STEP(barrier), STEP(join), STEP(futex), STEP(stdio), {0},
    };
    return obey(steps, arguments);
}
