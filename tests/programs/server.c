/* Statements with stages and waits in them. */
#include "puppet.h"

#include "gate.h"

#define APART __attribute__((noipa))

static long cache;

APART long look_up(long *where) {
    nap(1);
    return *where + 1;
}

APART long commit(int blocks) {
    char byte;
    if (blocks)
        CHECK(read(gate[0], &byte, 1) == 1);
    return look_up(&cache) + 1;
}

APART long execute(int blocks, const char *text) {
    nap(1);
    return commit(blocks) + 1; /* site: commit */
}

/* Ends in a tail call when optimised. */
APART long forward(const char *text) {
    return execute(0, text);
}

/* Three shapes, in `count`, 2 and 1 statements. */
static long queries(long count) {
    char text[64];
    for (long i = 0; i < count; i++) {
        sprintf(text, "SELECT name FROM users WHERE id = %ld", i);
        execute(0, text); /* site: execute */
    }
    execute(0, "DELETE FROM users WHERE name IN ('a', 'b')");
    execute(0, "delete from users where name in ('c')");
    forward("COMMIT");
    return (long)&cache;
}

static long long_query(long unused) {
    static char text[3000];
    memset(text, 'x', sizeof text - 1);
    return execute(0, text) + execute(0, NULL);
}

static void *run_blocked(void *unused) {
    waiter_id = gettid();
    execute(1, "UPDATE users SET name = 'z'");
    return NULL;
}

static long hold(long unused) {
    return hold_at_gate(run_blocked);
}

int main(int count, char **arguments) {
    static const struct step steps[] = {STEP(queries), STEP(long_query), STEP(hold), STEP(release), {0}};
    return obey(steps, arguments);
}
