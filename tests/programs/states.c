/* Spends its time in known states. */
#include "puppet.h"

#include <sched.h>

static volatile long sink;

__attribute__((noinline)) static void grind(void) {
    for (int i = 0; i < 100000; i++)
        sink += i;
}

static long busy(long millis) {
    for (long end = nanos() + millis * 1000000; nanos() < end;)
        grind(); /* site: grind */
    return 0;
}

/* As `busy`, but gives up the CPU every 300 us. */
static long take_turns(long millis) {
    for (long end = nanos() + millis * 1000000; nanos() < end; sched_yield())
        for (long turn = nanos() + 300000; nanos() < turn;)
            ;
    return 0;
}

static long doze(long times) {
    for (long i = 0; i < times; i++)
        nap(2);
    return 0;
}

/* To the first CPU that it may use. */
static long pin(long unused) {
    cpu_set_t allowed, one;
    CHECK(sched_getaffinity(0, sizeof allowed, &allowed) == 0);
    int cpu = 0;
    while (!CPU_ISSET(cpu, &allowed))
        cpu++;
    CPU_ZERO(&one);
    CPU_SET(cpu, &one);
    return sched_setaffinity(0, sizeof one, &one);
}

static int there[2], back[2];

static void *echo(void *times) {
    char byte;
    for (long i = 0; i < (long)times; i++)
        CHECK(read(there[0], &byte, 1) == 1 && write(back[1], &byte, 1) == 1);
    return NULL;
}

static long flood(long times) {
    char byte = 0;
    CHECK(pipe(there) == 0 && pipe(back) == 0);
    pthread_t thread = spawn(echo, (void *)times);
    for (long i = 0; i < times; i++)
        CHECK(write(there[1], &byte, 1) == 1 && read(back[0], &byte, 1) == 1);
    return pthread_join(thread, NULL);
}

static void *live_briefly(void *unused) {
    nap(5);
    return NULL;
}

/* Threads that each sleep for 5 ms, one after another. */
static long churn(long threads) {
    for (long i = 0; i < threads; i++)
        pthread_join(spawn(live_briefly, NULL), NULL);
    return 0;
}

pthread_mutex_t held = PTHREAD_MUTEX_INITIALIZER, guard = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t work = PTHREAD_COND_INITIALIZER;
static _Atomic int ids[2];
static pthread_t parked[2];
static int is_over;

static void *await_lock(void *unused) {
    pthread_setname_np(pthread_self(), "locker");
    ids[0] = gettid();
    pthread_mutex_lock(&held); /* site: locker */
    pthread_mutex_unlock(&held);
    return NULL;
}

static void *await_work(void *unused) {
    pthread_setname_np(pthread_self(), "worker");
    pthread_mutex_lock(&guard);
    ids[1] = gettid();
    while (!is_over)
        pthread_cond_wait(&work, &guard); /* site: worker */
    pthread_mutex_unlock(&guard);
    return NULL;
}

/* Leaves one thread blocked on a mutex, and one idle on a condition. */
static long park(long unused) {
    pthread_mutex_lock(&held);
    ids[0] = ids[1] = is_over = 0;
    parked[0] = spawn(await_lock, NULL);
    parked[1] = spawn(await_work, NULL);
    await_blocked(&ids[0], SYS_futex);
    await_blocked(&ids[1], SYS_futex);
    return 0;
}

static long unpark(long unused) {
    pthread_mutex_unlock(&held); /* site: unlock */
    pthread_join(parked[0], NULL);
    pthread_mutex_lock(&guard);
    is_over = 1;
    pthread_mutex_unlock(&guard);
    pthread_cond_signal(&work);
    return pthread_join(parked[1], NULL);
}

pthread_mutex_t late = PTHREAD_MUTEX_INITIALIZER;

static void *time_out(void *times) {
    /* The word differs from what the call expects, so it returns at once. */
    for (long i = 0; i < (long)times; i++)
        CHECK(syscall(SYS_futex, &late, 128, 7, NULL) < 0 && errno == EAGAIN);
    CHECK(syscall(SYS_futex, &late, 128, 0, &(struct timespec){0, 20000000}) < 0);
    return NULL;
}

/* Futex waits that never sleep, and then one that does. */
static long near_misses(long times) {
    return pthread_join(spawn(time_out, (void *)times), NULL);
}

pthread_mutex_t robbed = PTHREAD_MUTEX_INITIALIZER;

static void *lose_races(void *unused) {
    ids[0] = gettid();
    pthread_mutex_lock(&robbed);
    pthread_mutex_unlock(&robbed);
    return NULL;
}

/* Wakes a waiter this often while the mutex is still taken. */
static long tease(long times) {
    pthread_mutex_lock(&robbed);
    ids[0] = 0;
    pthread_t thread = spawn(lose_races, NULL);
    for (long i = 0; i < times; i++) {
        do
            await_blocked(&ids[0], SYS_futex);
        while (syscall(SYS_futex, &robbed, 129, 1) != 1);
        /* /proc shows it in its call until its CPU has taken up the wake-up. */
        nap(20);
    }
    await_blocked(&ids[0], SYS_futex);
    pthread_mutex_unlock(&robbed);
    return pthread_join(thread, NULL);
}

int main(int count, char **arguments) {
    return obey((struct step[]){STEP(busy), STEP(doze), STEP(pin), STEP(flood), STEP(churn), STEP(park),
                                STEP(unpark), STEP(near_misses), STEP(tease), STEP(take_turns), {0}},
                arguments);
}
