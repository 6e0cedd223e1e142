/* Waits for a mutex below frames of each shape that an unwinder meets. */
#include "puppet.h"

#include <alloca.h>

#define APART __attribute__((noipa))

static pthread_mutex_t deep_lock = PTHREAD_MUTEX_INITIALIZER;
static _Atomic int waiter_id;

APART static void innermost(void) {
    CHECK(pthread_mutex_lock(&deep_lock) == 0); /* site: lock */
    CHECK(pthread_mutex_unlock(&deep_lock) == 0);
}

APART static long large(void) {
    volatile char room[3000] = {1};
    innermost();
    return room[0];
}

APART static long varying(long size) {
    volatile char *room = alloca(size);
    room[0] = large();
    return room[0];
}

APART static void *outermost(void *unused) {
    waiter_id = gettid();
    return (void *)(varying(200) + 1);
}

static long hold(long unused) {
    pthread_mutex_lock(&deep_lock);
    waiter_id = 0;
    pthread_detach(spawn(outermost, NULL));
    await_blocked(&waiter_id, SYS_futex);
    return waiter_id;
}

/* Returns when the waiter has ended. */
static long release(long millis) {
    nap(millis); /* site: nap */
    pthread_mutex_unlock(&deep_lock); /* site: unlock */
    while (tgkill(getpid(), waiter_id, 0) == 0)
        nap(1);
    return 0;
}

/* Nearly all of it is in the vDSO. */
APART static long watch_clock(long millis) {
    for (long until = nanos() + millis * 1000000; nanos() < until;) {}
    return 0;
}

static long convoy(long rounds) {
    while (rounds--)
        hold(0), release(100);
    return 0;
}

int main(int count, char **arguments) {
    static const struct step steps[] = {STEP(hold), STEP(release), STEP(convoy), STEP(watch_clock), {0}};
    return obey(steps, arguments);
}
