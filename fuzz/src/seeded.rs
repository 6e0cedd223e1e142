//! The same promises, on inputs that are the same in every run.

use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};

/// Mostly the given pieces, with a stray byte here and there.
fn made_of(pieces: &'static str, most: usize) -> impl Strategy<Value = Vec<u8>> {
    let pieces: Vec<_> = pieces.split('|').map(|piece| piece.as_bytes().to_vec()).collect();
    vec(prop_oneof![15 => select(pieces), 1 => vec(any::<u8>(), 1)], 0..most)
        .prop_map(|it| it.concat())
}

/// Mostly small, so that they pass for lengths, offsets and pointers.
fn words(most: usize) -> impl Strategy<Value = Vec<u8>> {
    let word = prop_oneof![8 => (0..48u64).prop_map(|it| 8 * it), 4 => 0..4u64, 1 => any::<u64>(), 1 => Just(u64::MAX)];
    vec(word, 0..most).prop_map(|it| it.into_iter().flat_map(u64::to_le_bytes).collect())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), cases: 2000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn runtime(number in any::<u8>(), memory in words(64)) {
        super::runtime(&[&[number][..], &memory].concat());
    }

    #[test]
    fn go_table(rest in words(64)) {
        super::go_table(&[b"\xf1\xff\xff\xff\0\0\x01\x08", &rest[..]].concat());
    }

    #[test]
    fn perf_map(bytes in made_of("1|10 |8 |ffffffffffffffff |JS:*f | /a.js:1:2|\n|\n|é", 16)) {
        super::perf_map(&bytes);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(5), cases: 20_000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn pattern(bytes in made_of("a|B|é|İ|%|*|_|\\|\n", 12)) {
        super::pattern(&bytes);
    }

    #[test]
    fn spec(bytes in made_of("wait/a=|statement/b=|m:f|/|:|,|,text=|,object=|arg1|arg9| |é", 7)) {
        super::spec(&bytes);
    }

    #[test]
    fn frame(
        (open, close) in select(&[(r#"{"sql":""#, r#""}"#), (r#"{"rules":[{"timed":true,"pattern":""#, r#""}]}"#), ("", "")]),
        inner in made_of(r#"a|%|\\|\n|\u0000|\ud800|"|{|[|é"#, 6),
    ) {
        super::frame(&[open.as_bytes(), &inner, close.as_bytes()].concat());
    }

    #[test]
    fn record(kind in 0..24u8, rest in made_of("\0|\0\0\0\0\0\0\0\0|\0\0\0\0\0\0\0\0\0\0\0\0|\x01|/|..|a", 60)) {
        super::record(&[&[kind][..], &rest].concat());
    }

    #[test]
    fn dialect(bytes in made_of("SHOW |SET |KILL |@@|TABLES |LIKE |UPDATE setup_instruments SET |CREATE |sys.|information_schema.|a |;|`|'|\"|/*|*/|#|\n|\\G|=|?|é", 9)) {
        super::dialect(&bytes);
    }

    #[test]
    fn expressions(bytes in made_of("(|)|(|)|,|.|*|-|1|0x|1.5e|a|'b;'|`c;`|@v|:=| SELECT | FROM | AS | IN | NOT | CASE | WHEN | END | UNION | ORDER BY | WITH | OVER | INTO |CAST(|TRIM(|FORMAT(|GROUP_CONCAT(| INTERVAL | DAY ", 9)) {
        super::dialect(&[b"SELECT ", &bytes[..]].concat());
    }

    #[test]
    fn mysql(kinds in select(&[[0xfe, 0xfe], [0x08, 0x05], [0xf6, 0x01], [0x04, 0x0c]]), rest in made_of("\0|\x01|\x03|'|;|\\|--|-1|\0\0\0\0\0\0\0\0", 16)) {
        super::mysql(&[&[0, 0x82, 0, 0, 0, 0, 1, kinds[0], 0, kinds[1], 0][..], &rest].concat());
    }

    #[test]
    fn digest(bytes in made_of("IN|(|)|,|1|-|1e+|0x|'|`|\\|/*|*/|-- |\n| |é|;", 14)) {
        super::digest(&bytes);
    }
}
