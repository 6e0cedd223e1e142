// A library whose two threads call back into Python, which gives each call a new thread state.
#include <pthread.h>
#include <stdlib.h>

enum { CALLS = 60, BLOCKS = 64 };

static void *repeat(void *callback) {
    for (int call = 0; call < CALLS; call++) {
        // So that some states lie where the last did, and some elsewhere.
        void *volatile blocks[BLOCKS] = {0};
        for (int at = 0; call % 3 == 0 && at < BLOCKS; at++) blocks[at] = malloc(16 * (at + 1));
        ((void (*)(int))callback)(call);
        for (int at = 0; at < BLOCKS; at++) free(blocks[at]);
    }
    return NULL;
}

void repeat_in_threads(void *one, void *other) {
    pthread_t threads[2];
    pthread_create(&threads[0], NULL, repeat, one);
    pthread_create(&threads[1], NULL, repeat, other);
    for (int at = 0; at < 2; at++) pthread_join(threads[at], NULL);
}
