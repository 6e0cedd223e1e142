#define LOAD "; mov (%rdi), %rax; ret"

FUNCTION(plain, "lea 1(%rsi), %rax; ret");
FUNCTION(push, "push %rsi; pop %rax; ret");
FUNCTION(push_rex, "push %r12; mov %rsi, %r12; mov %r12, %rax; pop %r12; ret");
FUNCTION(branch, "jmp 1f; 1: mov %rsi, %rax; rep ret");
FUNCTION(narrowing, "mov %esi, %esi; mov %rsi, %rax; ret");
FUNCTION(narrowing_lea, "lea (%rsi), %esi; mov %rsi, %rax; ret");
FUNCTION(relative, "mov global(%rip), %rax; ret");
FUNCTION(relative_store, "add %rsi, global(%rip); mov global(%rip), %rax; ret");
FUNCTION(relative_sse, "movq global(%rip), %xmm0; movq %xmm0, %rax; ret");
FUNCTION(thread_local, "mov %fs:local@tpoff, %rax; ret");
FUNCTION(word_sized, "movw %si, (%rdi)" LOAD);
FUNCTION(end_branch, "endbr64; mov %rsi, %rax; ret");
FUNCTION(locked, "lock addq $5, (%rdi)" LOAD);
FUNCTION(segment, ".byte 0x2e; addq $6, (%rdi)" LOAD);
FUNCTION(short_address, "lea 3(%esi), %eax; ret");
FUNCTION(wide_constant, "movabs $0x1122334455667788, %rax; ret");
FUNCTION(exchange_r8, "xchg %r8, %rax; mov %rsi, %rax; ret");
FUNCTION(long_nop, ".byte 0x0f, 0x1f, 0x44, 0, 0; mov %rsi, %rax; ret");
FUNCTION(x87, "fld1; fistpq (%rdi)" LOAD);
FUNCTION(three_byte, "crc32q %rsi, %rsi; mov %rsi, %rax; ret");
FUNCTION(vex_like_branch, "vpcmpeqd %xmm0, %xmm0, %xmm0; vmovq %xmm0, %rax; ret");
FUNCTION(vex_like_jump, "vpor global(%rip), %xmm0, %xmm0; vmovq %xmm0, %rax; ret");
FUNCTION(vex_refused, "vmovq %rsi, %xmm0; vmovq %xmm0, %rax; ret");
FUNCTION(vex_integer, "shlx %rsi, %rsi, %rax; ret");
FUNCTION(evex, "vpbroadcastq %rsi, %zmm0; vmovq %xmm0, %rax; ret");

/* No instruction of these can take a probe in the first one's place. */
FUNCTION(call_first, "call plain; ret");
FUNCTION(string_first, "rep stosb; ret");
FUNCTION(changes_argument, "shlx %rsi, %rdi, %rdi; mov %rdi, %rax; ret");

static void show_all(void) {
    SHOW(plain), SHOW(push), SHOW(push_rex), SHOW(branch), SHOW(narrowing), SHOW(narrowing_lea);
    SHOW(relative), SHOW(relative_store), SHOW(relative_sse), SHOW(thread_local), SHOW(word_sized);
    SHOW(end_branch), SHOW(locked), SHOW(segment), SHOW(short_address), SHOW(wide_constant);
    SHOW(exchange_r8), SHOW(long_nop), SHOW(x87);
    if (__builtin_cpu_supports("sse4.2"))
        SHOW(three_byte);
    if (__builtin_cpu_supports("avx"))
        SHOW(vex_like_branch), SHOW(vex_like_jump), SHOW(vex_refused);
    if (__builtin_cpu_supports("bmi2"))
        SHOW(vex_integer);
    if (__builtin_cpu_supports("avx512f"))
        SHOW(evex);
}
