// Ways out of a function that a return probe would break. Prints what happens, then waits for input.
#include <csetjmp>
#include <cstddef>
#include <cstdio>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <stdexcept>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static std::jmp_buf landing;
static ucontext_t scheduler, fibers[2];
static volatile int waiting;

struct Witness {
    const char *name;
    ~Witness() { std::printf("%s unwound\n", name); }
};

enum Way { RETURN, THROW, JUMP, SWITCH, WAIT };

extern "C" __attribute__((noipa)) int passage(Way way, int fiber) {
    if (way == JUMP)
        std::longjmp(landing, 1);
    Witness witness{"passage"};
    if (way == THROW)
        throw std::runtime_error("thrown");
    if (way == SWITCH)
        swapcontext(&fibers[fiber], &scheduler);
    if (way == WAIT) {
        pthread_mutex_lock(&mutex);
        waiting = 1;
        pthread_cond_wait(&never, &mutex);
    }
    return 1;
}

static void *cancelled(void *) {
    Witness witness{"thread"};
    passage(WAIT, 0);
    return nullptr;
}

static void fiber(int number) {
    std::printf("fiber %d got %d\n", number, passage(SWITCH, number));
}

// Kills the process at any call from 335 on, which is the one that a return probe would make.
static void confine() {
    sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, 335, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    sock_fprog program = {4, filter};
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    std::printf("confined: %d\n", prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program));
}

int main() {
    pthread_t thread;
    pthread_create(&thread, nullptr, cancelled, nullptr);
    while (!waiting)
        usleep(1000);
    pthread_mutex_lock(&mutex);
    pthread_mutex_unlock(&mutex);
    pthread_cancel(thread);
    pthread_join(thread, nullptr);

    static char stacks[2][256 << 10];
    for (int i = 0; i < 2; i++) {
        getcontext(&fibers[i]);
        fibers[i].uc_stack = {stacks[i], 0, sizeof stacks[i]};
        fibers[i].uc_link = &scheduler;
        makecontext(&fibers[i], reinterpret_cast<void (*)()>(fiber), 1, i);
    }
    for (int turn : {0, 1, 0, 1})
        swapcontext(&scheduler, &fibers[turn]);

    confine();
    std::printf("returned %d\n", passage(RETURN, 0));
    try {
        passage(THROW, 0);
    } catch (const std::exception &error) {
        std::printf("caught %s\n", error.what());
    }
    if (!setjmp(landing))
        passage(JUMP, 0);
    std::puts("landed");
    std::fflush(stdout);
    std::getchar();
}
