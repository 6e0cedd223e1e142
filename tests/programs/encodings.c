/* Functions that begin with each class of encoding. Prints each one's name and result. */
#include <stdio.h>

#include "arch.h"

/* Each is `long name(long *memory, long number)`. */
#define FUNCTION(name, code)                                                       \
    long name(long *, long);                                                       \
    __asm__(".text\n.globl " #name "\n.type " #name ",@function\n" #name ":\n" code \
            "\n.size " #name ", .-" #name)

long global = 77, beyond_global;
__thread long local = 99;

static void show(const char *name, long (*function)(long *, long));
#define SHOW(name) show(#name, name)

#include ON_ARCH("encodings-x86_64.h", "encodings-aarch64.h")

static void show(const char *name, long (*function)(long *, long)) {
    long memory = 1000;
    ON_ARCH(__asm__ volatile("pxor %%xmm0, %%xmm0" ::: "xmm0"), (void)0);
    long result = function(&memory, 0x700000003);
    printf("%s %lx %lx\n", name, result, memory);
}

int main(void) {
    show_all();
}
