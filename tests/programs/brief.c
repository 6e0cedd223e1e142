/* Two threads that hold one mutex for nanoseconds at a time. */
#include "puppet.h"

pthread_mutex_t brief_lock = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static long counted;

static void *work(void *rounds) {
    for (long i = 0; i < (long)rounds; i++) {
        pthread_mutex_lock(&brief_lock);
        counted++;
        pthread_mutex_unlock(&brief_lock);
    }
    return NULL;
}

static long two_threads(long rounds) {
    pthread_t other = spawn(work, (void *)rounds);
    work((void *)rounds);
    pthread_join(other, NULL);
    return counted;
}

static void *rest(void *unused) {
    return NULL;
}

#ifdef __aarch64__
/* A program cannot single-step itself here. This counts the breakpoints up to the unlock's first
   conditional branch, which every call passes with the mutex held. */
static long stepped_unlock(long unused) {
    pthread_join(spawn(rest, NULL), NULL);
    work((void *)2);
    for (const unsigned *at = (void *)pthread_mutex_unlock;; at += *at >> 26 == 5 ? (int)(*at << 6) >> 6 : 1)
        if (*at == 0xd42000a0 || *at >> 24 == 0x54)
            return *at == 0xd42000a0;
}
#else
static long breakpoints_while_held;

/* Runs after each instruction. The next one may be a uprobe's breakpoint. */
static void on_step(int signal, siginfo_t *info, void *context) {
    const unsigned char *next = (void *)((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
    breakpoints_while_held += brief_lock.__data.__lock != 0 && *next == 0xcc;
}

/* Single-steps an unlock in a process that has had threads, and counts the breakpoints that it
   meets before the mutex is free. */
static long stepped_unlock(long unused) {
    pthread_join(spawn(rest, NULL), NULL);
    work((void *)1);
    sigaction(SIGTRAP, &(struct sigaction){.sa_sigaction = on_step, .sa_flags = SA_SIGINFO}, NULL);
    pthread_mutex_lock(&brief_lock);
    __asm__ volatile("pushf; orl $0x100, (%%rsp); popf" ::: "memory");
    pthread_mutex_unlock(&brief_lock);
    __asm__ volatile("pushf; andl $~0x100, (%%rsp); popf" ::: "memory");
    return breakpoints_while_held;
}
#endif

/* Two holds of a mutex of each kind, which a condition wait divides. Returns how many kinds. */
static long each_kind(long unused) {
    static pthread_mutex_t kinds[6];
    for (int kind = 0; kind < 6; kind++) {
        pthread_mutexattr_t wanted;
        pthread_mutexattr_init(&wanted);
        pthread_mutexattr_settype(&wanted, kind % 4);
        pthread_mutexattr_setrobust(&wanted, kind == 4);
        pthread_mutexattr_setprotocol(&wanted, kind == 5 ? PTHREAD_PRIO_INHERIT : PTHREAD_PRIO_NONE);
        pthread_mutex_init(kinds + kind, &wanted);
        pthread_mutex_lock(kinds + kind);
        if (kind % 4 == PTHREAD_MUTEX_RECURSIVE) {
            pthread_mutex_lock(kinds + kind);
            pthread_mutex_unlock(kinds + kind);
        }
        pthread_cond_timedwait(&never, kinds + kind, &(struct timespec){.tv_sec = 1});
        nap(5);
        pthread_mutex_unlock(kinds + kind);
    }
    return 6;
}

int main(int count, char **arguments) {
    static const struct step steps[] = {STEP(two_threads), STEP(stepped_unlock), STEP(each_kind), {0}};
    return obey(steps, arguments);
}
