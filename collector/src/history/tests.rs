//! Histories of made-up seconds: clocks, gaps, damage and the size limit.

use std::{
    fs,
    path::Path,
    time::{Duration, SystemTime},
};

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use tempfile::TempDir;

use super::{
    Range, Rights, WindowTables,
    amount::Amount,
    capture::Rows,
    directory::{self, Archive},
    recorder::Log,
    segment::Span,
    series::{Process, Series},
};
use crate::sql::Database as _;

fn at(second: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000 + second)
}

fn log(directory: &TempDir, limit: u64) -> Log {
    Log::new(Archive::open(directory.path(), Rights::default()).unwrap(), limit)
}

/// A process that ran for as many nanoseconds as the second's number.
fn append(log: &mut Log, second: u64, name: &str) {
    let process = Series::Process(Process { pid: 7, name: name.into(), program: None });
    let rows = Rows::from([(
        process,
        Amount { states: [second as i64, 0, 0, 0, 1], ..Amount::default() },
    )]);
    log.append(Span::ending_at(at(second + 1), Duration::from_secs(1)), |_| rows).unwrap();
}

/// Its nanoseconds on a CPU, the seconds of each stretch with a sign for whether it was recorded, and its warnings.
fn read(directory: &Path, seconds: std::ops::Range<u64>) -> (u64, Vec<i64>, usize) {
    let mut window = WindowTables::open(
        directory,
        Range { since: Some(at(seconds.start)), until: Some(at(seconds.end)) },
    )
    .unwrap();
    let mut numbers = |sql| {
        window
            .execute(sql)
            .unwrap()
            .rows
            .iter()
            .map(|it| it[0].to_number() as i64)
            .collect::<Vec<_>>()
    };
    let cpu = numbers("SELECT SUM_TIMER_CPU / 1000 FROM time_summary_global")[0];
    assert_eq!(
        numbers("SELECT sum(SUM_TIMER) / 1000 FROM activity_history WHERE STATE = 'cpu'"),
        [cpu]
    );
    let stretches =
        numbers("SELECT TIMER_ELAPSED / 1e12 * IF(RECORDED = 'YES', 1, -1) FROM history_coverage");
    (cpu as u64, stretches, window.warnings.len())
}

#[test]
fn a_restart_or_a_step_forwards_is_a_gap_and_a_step_back_counts_both_passes() {
    let directory = TempDir::new().unwrap();
    for run in [[10..20, 30..40], [9000..9010, 9005..9010]] {
        let mut log = log(&directory, 1 << 30);
        run.into_iter().flatten().for_each(|second| append(&mut log, second, "shop"));
        assert_eq!(
            Archive::open(directory.path(), Rights::default()).err().unwrap().to_string(),
            "another agent is recording there"
        );
    }
    assert_eq!(
        read(directory.path(), 15..45),
        ((15..20).chain(30..40).sum(), vec![5, -10, 10, -5], 0)
    );
    assert_eq!(read(directory.path(), 22..28), (0, vec![-6], 0));
    assert_eq!(read(directory.path(), 9000..9005), ((9000..9005).sum(), vec![5], 0));
    assert_eq!(
        read(directory.path(), 9000..9010),
        ((9000..9010).chain(9005..9010).sum(), vec![10, 5], 1)
    );
}

#[test]
fn the_oldest_seconds_go_first_and_no_file_of_anothers() {
    const LIMIT: u64 = 1 << 20;
    let directory = TempDir::new().unwrap();
    let others = ["notes.db", "waitscope-000000-1.db"].map(|it| directory.path().join(it));
    others.iter().for_each(|it| fs::write(it, [7; 100]).unwrap());
    let (mut log, mut noise) = (log(&directory, LIMIT), 1);
    for second in 0..600 {
        let name: String = (0..500)
            .map(|at| {
                noise = collector_common::mix(noise, at);
                format!("{noise:x}")
            })
            .collect();
        append(&mut log, second, &name);
        let bytes: u64 =
            fs::read_dir(&directory).unwrap().map(|it| it.unwrap().metadata().unwrap().len()).sum();
        assert!(bytes <= LIMIT, "{bytes} after {second} s");
    }
    assert!(others.iter().all(|it| it.exists()));
    let (_, stretches, _) = read(directory.path(), 0..600);
    assert!(matches!(stretches[..], [gap, kept] if gap < -300 && kept >= 80), "{stretches:?}");
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(17), cases: 60, ..Default::default() })]

    #[test]
    fn a_damaged_file_costs_only_itself(cut in 0..12_000usize, flips in vec((0..4000usize, 1..=255u8), 0..4)) {
        let directory = TempDir::new().unwrap();
        for run in [0..3, 10..40, 50..53] {
            let mut log = log(&directory, 1 << 30);
            run.for_each(|second| append(&mut log, second, &format!("shop {second}")));
        }
        let path = &directory::list(directory.path()).unwrap()[1].path;
        let mut bytes = fs::read(path).unwrap();
        bytes.truncate(cut);
        flips.into_iter().for_each(|(at, bits)| bytes.get_mut(at).into_iter().for_each(|it| *it ^= bits));
        fs::write(path, bytes).unwrap();
        prop_assert_eq!((read(directory.path(), 0..3).0, read(directory.path(), 50..53).0), (3, 153));
        // What is left of it is right, and the rest is a gap.
        let (cpu, stretches, _) = read(directory.path(), 10..40);
        let (mut second, mut expected) = (10, 0);
        for length in stretches {
            expected += (second..second + length.max(0) as u64).sum::<u64>();
            second += length.unsigned_abs();
        }
        prop_assert_eq!((cpu, second), (expected, 40));
    }
}
