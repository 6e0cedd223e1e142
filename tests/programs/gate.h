/* Keeps one thread of a puppet in a read of an empty pipe. */

static int gate[2];
static _Atomic int waiter_id;
static pthread_t waiter;

/* `start` sets `waiter_id`, and then reads `gate[0]`. Returns that id once it is blocked. */
static long hold_at_gate(void *(*start)(void *)) {
    CHECK(pipe(gate) == 0);
    waiter_id = 0;
    waiter = spawn(start, NULL);
    await_blocked(&waiter_id, SYS_read);
    return waiter_id;
}

static long release(long unused) {
    CHECK(write(gate[1], "x", 1) == 1);
    return pthread_join(waiter, NULL);
}
