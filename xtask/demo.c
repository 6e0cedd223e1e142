/* A toy bank: tellers share one lock, and one of them holds it while it syncs the journal. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum { TELLERS = 4 };

static pthread_mutex_t ledger_lock = PTHREAD_MUTEX_INITIALIZER;
static int journal;
static long balance;
static _Atomic int closing;

static void deposit(void) {
    pthread_mutex_lock(&ledger_lock);
    balance++;
    pthread_mutex_unlock(&ledger_lock);
}

static void commit(void) {
    static const char page[64 * 1024];
    pthread_mutex_lock(&ledger_lock);
    if (pwrite(journal, page, sizeof page, 0) < 0)
        perror("journal");
    fsync(journal);
    pthread_mutex_unlock(&ledger_lock);
}

static void *teller(void *commits) {
    pthread_setname_np(pthread_self(), "teller");
    while (!closing) {
        if (commits)
            commit();
        else
            deposit();
        nanosleep(&(struct timespec){.tv_nsec = 200000}, NULL);
    }
    return NULL;
}

int main(int argc, char **argv) {
    if (argc < 2) {
        fputs("usage: demo JOURNAL [SECONDS]\n", stderr);
        return 2;
    }
    journal = open(argv[1], O_WRONLY | O_CREAT | O_TRUNC, 0600);
    if (journal < 0) {
        perror(argv[1]);
        return 1;
    }
    pthread_t tellers[TELLERS];
    for (long i = 0; i < TELLERS; i++)
        pthread_create(&tellers[i], NULL, teller, i == 0 ? &journal : NULL);
    sleep(argc > 2 ? atoi(argv[2]) : 1);
    closing = 1;
    for (int i = 0; i < TELLERS; i++)
        pthread_join(tellers[i], NULL);
    unlink(argv[1]);
    printf("demo: %ld deposits\n", balance);
    return 0;
}
