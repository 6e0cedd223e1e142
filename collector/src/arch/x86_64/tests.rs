use super::{Decoded, unlock_points};
use crate::arch::{code::UnlockPoint, ifunc::implementations};

type Function = crate::arch::code::Function<Decoded>;

fn length(code: &[u8]) -> Option<usize> {
    Function::measure(0x1000, code.to_vec()).map(|it| it.code.len())
}

#[test]
fn a_function_of_unknown_length_ends_at_its_last_reachable_return() {
    // test edi,edi; je +1; ret; ret; and then data that looks like a ret
    assert_eq!(length(&[0x85, 0xff, 0x74, 0x01, 0xc3, 0xc3, 0xc3]), Some(6));
    // je +2; ret; data; ret
    assert_eq!(length(&[0x74, 0x02, 0xc3, 0xc3, 0xc3]), None);
    // call; ret
    assert_eq!(length(&[0xe8, 0, 0, 0, 0, 0xc3]), None);
}

fn function(code: &[u8]) -> Function {
    Function::new(0x1000, code.to_vec())
}

fn point(code: &[u8]) -> Option<u64> {
    let function = function(code);
    function.entry_point(1, &function.jumps().collect()).map(|it| it - 0x1000)
}

#[test]
fn a_probe_moves_to_the_first_emulated_instruction() {
    // mov eax,[rdi+16]; and eax,0x7c; jne +1; ret; ret
    assert_eq!(point(&[0x8b, 0x47, 0x10, 0x83, 0xe0, 0x7c, 0x75, 0x01, 0xc3, 0xc3]), Some(6));
}

#[test]
fn a_probe_stays_before_a_write_to_its_argument() {
    // mov edi,1; push rbx; ret
    assert_eq!(point(&[0xbf, 1, 0, 0, 0, 0x53, 0xc3]), Some(0));
}

#[test]
fn a_probe_stays_out_of_a_loop() {
    // xor eax,eax; again: cmp eax,[rdi]; jne again; ret
    assert_eq!(point(&[0x31, 0xc0, 0x3b, 0x07, 0x75, 0xfc, 0xc3]), Some(0));
}

#[test]
fn a_probe_moves_past_an_unsafe_instruction_unless_that_changes_its_argument() {
    // vpcmpeqd ymm0,ymm0,ymm0; ret
    assert_eq!(point(&[0xc5, 0xfd, 0x76, 0xc0, 0xc3]), Some(4));
    // shlx rdi,rdi,rsi; ret
    assert_eq!(point(&[0xc4, 0xe2, 0xc9, 0xf7, 0xff, 0xc3]), None);
}

#[test]
fn a_leaf_that_begins_with_a_loop_is_probed_at_its_returns() {
    // again: mov eax,[rdi]; lock cmpxchg [rdi],ecx; jne again; ret
    let retrying = [0x8b, 0x07, 0xf0, 0x0f, 0xb1, 0x0f, 0x75, 0xf8, 0xc3];
    assert_eq!(function(&retrying).leaf_returns(1), Some(vec![0x1008]));
    // again: mov rdi,[rdi]; jne again; ret
    assert_eq!(function(&[0x48, 0x8b, 0x3f, 0x75, 0xfb, 0xc3]).leaf_returns(1), None);
}

#[test]
fn what_the_kernel_gets_wrong_or_refuses_is_not_listed() {
    let unsafe_code: [(&str, &[u8]); 15] = [
        ("VEX", &[0xc5, 0xf8, 0x77]),
        ("EVEX", &[0x62, 0xf1, 0x7d, 0x48, 0x6f, 0x07]),
        ("XOP", &[0x8f, 0xe8, 0x78, 0xc2, 0xc0, 0x01]),
        ("lock add", &[0xf0, 0x83, 0x07, 0x01]),
        ("cs mov", &[0x2e, 0x8b, 0x07]),
        ("hinted branch", &[0x3e, 0x74, 0x00]),
        ("16-bit jump", &[0x66, 0xe9, 0, 0, 0, 0]),
        ("32-bit address", &[0x67, 0x8b, 0x05, 0, 0, 0, 0]),
        ("REX before a prefix", &[0x48, 0x66, 0x8b, 0x07]),
        ("mov ss", &[0x8e, 0xd0]),
        ("movabs", &[0x48, 0xb8, 0, 0, 0, 0, 0, 0, 0, 0]),
        ("xchg r8, whose opcode is nop's", &[0x49, 0x90]),
        ("five-byte nop", &[0x0f, 0x1f, 0x44, 0, 0]),
        ("call", &[0xe8, 0, 0, 0, 0]),
        ("rep movsd", &[0xf3, 0xa5]),
    ];
    for (name, code) in unsafe_code {
        assert!(!function(code).can_probe(0x1000), "{name}");
    }
}

fn points(code: &[u8]) -> Option<Vec<UnlockPoint>> {
    unlock_points(&Function::new(0, code.to_vec()))
}

#[test]
fn the_probe_follows_the_exchange() {
    // jne slow; xchg [rdi],eax; cmp eax,1; jg +0; ret; slow: jmp elsewhere
    let code = [0x75, 8, 0x87, 0x07, 0x83, 0xf8, 1, 0x7f, 0, 0xc3, 0xeb, 0x40];
    let point = |address, is_release| UnlockPoint { address, is_release, holder: 0 };
    assert_eq!(points(&code), Some(vec![point(10, false), point(7, true)]));
}

#[test]
fn a_release_that_may_be_tried_again_is_not_understood() {
    // again: lock cmpxchg [rdi],edx; jne again; ret
    assert_eq!(points(&[0xf0, 0x0f, 0xb1, 0x17, 0x75, 0xfa, 0xc3]), None);
}

fn chosen(code: &[u8]) -> Option<Vec<u64>> {
    let function = |_| Some(Function::new(0x1000, code.to_vec()));
    implementations(0x1000, function, |at| at >= 0x1000).map(Vec::from_iter)
}

#[test]
fn both_sides_of_a_conditional_move_are_found() {
    // lea rax,[rip+0x100]; lea rdx,[rip+0x200]; cmove rax,rdx; ret
    let code =
        [0x48, 0x8d, 5, 0, 1, 0, 0, 0x48, 0x8d, 0x15, 0, 2, 0, 0, 0x48, 0x0f, 0x44, 0xc2, 0xc3];
    assert_eq!(chosen(&code), Some(vec![0x1107, 0x120e]));
}

#[test]
fn a_choice_that_is_loaded_from_memory_is_not_guessed() {
    // lea rax,[rip+0x100]; je +3; mov rax,[rdi]; ret
    assert_eq!(chosen(&[0x48, 0x8d, 5, 0, 1, 0, 0, 0x74, 3, 0x48, 0x8b, 0x07, 0xc3]), None);
}
