/* Functions in the shapes that an optimiser gives them. Build with gcc -O3. */
#include "puppet.h"

#include <sys/mman.h>

#define APART __attribute__((noipa))

static volatile long one = 1;

/* The calls with constants go to `cloned.constprop.0`. */
__attribute__((noinline)) static long cloned(long millis, long times) {
    for (long i = 0; i < times; i++)
        nap(millis);
    return times;
}

/* 12 calls. */
static long clones(long unused) {
    for (int i = 0; i < 10; i++)
        cloned(1, 1);
    for (int i = 0; i < 2; i++)
        cloned(one, one);
    return 0;
}

#define TIMES_4(code) code code code code

/* Its test is inlined, and the rest becomes `split.part.0`. */
long split(long wanted) {
    if (__builtin_expect(wanted == 0, 1))
        return 0;
    TIMES_4(TIMES_4(TIMES_4(one = getppid() != 2 || one;)))
    return wanted;
}

/* 3 calls that reach the part, and 2 through the whole function. */
static long parts(long unused) {
    long (*volatile whole)(long) = split;
    return split(one) + split(one) + split(one) + whole(1) + whole(0);
}

long small(long number) {
    return number + one;
}

static long vanished(long number) {
    return number * one;
}

static long inlines(long number) {
    long (*volatile whole)(long) = small;
    return small(number) + whole(number) + vanished(number);
}

APART static long first_way(void) {
    return nap(1), 1;
}

APART static long second_way(void) {
    return nap(1), 2;
}

static void *pick(void) {
    return one ? second_way : first_way;
}

static void *pick_second(void) {
    return second_way;
}

static void *volatile chosen = first_way;

static void *pick_from_memory(void) {
    return chosen;
}

long picked(void) __attribute__((ifunc("pick")));
long twin(void) __attribute__((ifunc("pick_second")));
long hidden(void) __attribute__((ifunc("pick_from_memory")));

/* Neither has a size or unwind information. The second begins with a loop. */
void bare(void);
void countdown(long);
__asm__(".text\n.globl bare, countdown\n.type bare,@function\n.type countdown,@function\n"
        "bare: ret\n"
        "countdown:" ON_ARCH("dec %rdi; jnz countdown", "subs x0, x0, #1; b.ne countdown") "; ret");

static long oddities(long unused) {
    for (int i = 0; i < 3; i++)
        bare(), countdown(5), picked();
    return 0;
}

APART static void rest(void) {
    nap(2);
    one = 1;
}

static void (*volatile pointer)(void) = rest;

APART int to_libc(void) {
    return usleep(2000);
}

APART void by_pointer(void) {
    pointer();
}

APART void directly(void) {
    rest();
}

/* It jumps through a table, and returns by itself. */
APART long by_switch(long number) {
    switch (number) {
    case 0: return one + 3;
    case 1: return one * 5;
    case 2: return one - 7;
    case 3: return one << 4;
    case 4: return one ^ 9;
    default: return 0;
    }
}

static long tail_calls(long unused) {
    for (int i = 0; i < 5; i++)
        to_libc(), by_pointer(), directly(), by_switch(i);
    return 0;
}

/* Alone in its page, of any size. */
#define PAGE ON_ARCH(4096, 65536)
#define ALIGN ON_ARCH(".balign 4096", ".balign 65536")
long constant(long);
__asm__(".text\n" ALIGN "\n.globl constant\n.type constant,@function\n"
        "constant:" ON_ARCH("mov $1, %eax", "mov w0, #1") "; ret\n.size constant, .-constant\n" ALIGN);

static long patch(long value) {
    CHECK(mprotect(constant, PAGE, PROT_READ | PROT_WRITE | PROT_EXEC) == 0);
    ON_ARCH(((volatile char *)constant)[1] = value, *(volatile int *)constant = 0x52800000 | value << 5);
    __builtin___clear_cache((char *)constant, (char *)constant + 4);
    return mprotect(constant, PAGE, PROT_READ | PROT_EXEC);
}

/* As a program does that moves its code to huge pages. */
static long remap(long unused) {
    void *copy = mmap(NULL, PAGE, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    memcpy(copy, constant, PAGE);
    return mremap(copy, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, constant) == MAP_FAILED;
}

/* The page comes back from the file, with no breakpoint. */
static long drop_page(long unused) {
    return madvise(constant, PAGE, MADV_DONTNEED);
}

static long patch_libc(long unused) {
    char *code = (char *)pthread_mutex_trylock + 8, *page = (char *)((long)code & -getpagesize());
    CHECK(mprotect(page, 1, PROT_READ | PROT_WRITE | PROT_EXEC) == 0);
    *code ^= 1;
    return mprotect(page, 1, PROT_READ | PROT_EXEC);
}

int main(int count, char **arguments) {
    static const struct step steps[] = {
        STEP(clones), STEP(parts), STEP(inlines), STEP(oddities), STEP(tail_calls), STEP(constant),
        STEP(patch), STEP(remap), STEP(drop_page), STEP(patch_libc), {0},
    };
    return obey(steps, arguments);
}
