//! What rests on the registers and the calling convention: lines, stacks, blockers and findings, through
//! frames with and without frame pointers, and with signed return addresses.

use crate::harness::{MODES, arch::BRANCH_PROTECTION, newest_glibc, site};

const ON_LOCK: &str = "EVENT_NAME = 'wait/synch/mutex/frames/deep_lock'";
const CALLS: &str = "outermost;varying;large;innermost";

fn builds() -> impl Iterator<Item = Vec<&'static str>> {
    let own = [&["-g"][..], &["-g", "-fomit-frame-pointer"]].into_iter().chain(newest_glibc());
    own.map(|flags| [flags, &["-O2", BRANCH_PROTECTION]].concat())
}

/// The functions of a folded flame graph's stacks, with no lines.
fn functions(folded: &str) -> String {
    let frames = folded.split([';', '\n']).map(|it| it.split([' ', '(']).next().unwrap());
    Vec::from_iter(frames).join(";")
}

#[test]
fn a_wait_from_before_the_attach_has_its_kind_its_line_and_its_blocker() {
    let lab = lab!("cc");
    for flags in builds() {
        let mut puppet = lab.start(&lab.compile("frames", &flags));
        let waiter = puppet.step("hold");
        assert_rows!(
            lab.attach(puppet.pid(), &[]),
            format!(
                "SELECT WAITING_THREAD_OS_ID, BLOCKING_THREAD_OS_ID, SOURCE FROM lock_waits WHERE {ON_LOCK}"
            ),
            [[waiter, puppet.pid(), site("frames.c", "lock")]]
        );
    }
}

#[test]
fn every_wait_has_its_line_and_its_whole_stack_and_the_finding_names_the_holder() {
    let lab = lab!("cc");
    for (flags, mode) in builds().flat_map(|it| MODES.map(|mode| (it.clone(), mode))) {
        let (_, tables) = lab.run(mode, &[&lab.compile("frames", &flags), "convoy 5"]);
        let case = format!("{flags:?} {mode:?}");
        assert_rows!(
            tables,
            format!(
                "SELECT SOURCE, COUNT_STAR FROM events_waits_summary_by_source WHERE {ON_LOCK} -- {case}"
            ),
            [[site("frames.c", "lock"), 5]]
        );
        let stacks = tables.print(&["flame", "--format=folded"]);
        assert!(functions(&stacks).contains(CALLS), "{case}\n{stacks}");
        assert_rows!(
            tables,
            format!("SELECT DISTINCT WAKING_SOURCE FROM wait_edges WHERE {ON_LOCK} -- {case}"),
            [[site("frames.c", "unlock")]]
        );
        let why = tables.print(&["why"]);
        assert!(why.contains("1. Mutex deep_lock") && why.contains("frames.c:"), "{case}\n{why}");
        assert_eq!(tables.lost("%"), 0, "{case}");
    }
}

#[test]
fn uprobes_count_each_call_once_and_nest_its_wait_in_the_function() {
    let lab = lab!("cc");
    for flags in builds() {
        let options = ["--uprobes=mutex", "--instrument=stage/large=frames:large"];
        let (_, tables) = lab.run(&options, &[&lab.compile("frames", &flags), "convoy 3"]);
        assert_rows!(
            tables,
            format!(
                "SELECT COUNT_STAR, COUNT_HOLD FROM events_waits_summary_by_instance WHERE {ON_LOCK} -- {flags:?}"
            ),
            [[6, 6]]
        );
        assert_rows!(
            tables,
            format!(
                "SELECT w.SOURCE, count(*), min(s.TIMER_WAIT >= w.TIMER_WAIT AND w.TIMER_BLOCKED > 90e9) \
                 FROM events_waits_history_long w JOIN events_stages_history_long s \
                 ON (s.THREAD_ID, s.EVENT_ID) = (w.THREAD_ID, w.NESTING_EVENT_ID) GROUP BY 1 -- {flags:?}"
            ),
            [[site("frames.c", "lock"), 3, 1]]
        );
    }
}

#[test]
fn a_sample_in_the_vdso_has_its_callers_and_is_no_other_modules() {
    let lab = lab!("cc");
    let program = lab.compile("frames", &builds().next().unwrap());
    let (_, tables) = lab.run(&["--set=cpu_sample_hz=1000"], &[&program, "watch_clock 100"]);
    let share = tables.share_of_samples(|it| {
        it.contains("main;") && it.contains(";watch_clock") && !it.contains("ld-linux")
    });
    assert!(share > 0.75, "{}", tables.folded_samples());
}
