#include <sys/auxv.h>

#define LOAD "; ldr x0, [x0]; ret"

FUNCTION(plain, "add x0, x1, #1; ret");
FUNCTION(frame, "stp x29, x30, [sp, #-16]!; mov x29, sp; mov x0, x1; ldp x29, x30, [sp], #16; ret");
FUNCTION(push, "str x1, [sp, #-16]!; ldr x0, [sp], #16; ret");
FUNCTION(reserve, "sub sp, sp, #32; mov x0, x1; add sp, sp, #32; ret");
FUNCTION(branch, "b 1f; 1: mov x0, x1; ret");
FUNCTION(on_flags, "cmp x1, #5; b.hi 1f; mov x1, #0; 1: mov x0, x1; ret");
FUNCTION(on_zero, "cbz w1, 1f; add x1, x1, #1; 1: mov x0, x1; ret");
FUNCTION(on_bit, "tbnz x1, #33, 1f; mov x1, #0; 1: mov x0, x1; ret");
FUNCTION(relative, "adrp x2, global; ldr x0, [x2, #:lo12:global]; ret");
FUNCTION(nearby, "adr x2, .; ldr w0, [x2, #4]; ret");
FUNCTION(literal, "ldr x2, 1f; add x0, x2, x1; ret; 1: nop; nop");
FUNCTION(thread_local, "mrs x2, tpidr_el0; add x2, x2, #:tprel_lo12_nc:local; ldr x0, [x2]; ret");
FUNCTION(landing_pad, "hint #34; mov x0, x1; ret");
FUNCTION(signs, "hint #25; stp x29, x30, [sp, #-16]!; mov x0, x1; ldp x29, x30, [sp], #16; hint #29; ret");
FUNCTION(ordered, "ldar x2, [x0]; add x0, x2, x1; ret");
FUNCTION(vector, "dup v0.2d, x1; add v0.2d, v0.2d, v0.2d; mov x0, v0.d[1]; ret");
FUNCTION(fenced, "dmb ish; str x1, [x0]" LOAD);
/* A probe between the two exclusive accesses would make it loop for ever. */
FUNCTION(exclusive, "nop; 1: ldxr x2, [x0]; add x2, x2, x1; stxr w3, x2, [x0]; cbnz w3, 1b" LOAD);
FUNCTION(atomic, ".arch_extension lse; ldadd x1, x2, [x0]" LOAD);

/* No instruction of these can take a probe in the first one's place. */
FUNCTION(call_first, "bl plain; ret");
FUNCTION(exclusive_first, "ldxr x2, [x0]; add x2, x2, x1; stxr w0, x2, [x0]; ret");
FUNCTION(changes_argument, "ldr x0, 1f; ret; 1: nop; nop");

static void show_all(void) {
    SHOW(plain), SHOW(frame), SHOW(push), SHOW(reserve), SHOW(branch), SHOW(on_flags), SHOW(on_zero);
    SHOW(on_bit), SHOW(relative), SHOW(nearby), SHOW(literal), SHOW(thread_local), SHOW(landing_pad);
    SHOW(signs), SHOW(ordered), SHOW(vector), SHOW(fenced), SHOW(exclusive);
    if (getauxval(AT_HWCAP) & HWCAP_ATOMICS)
        SHOW(atomic);
}
