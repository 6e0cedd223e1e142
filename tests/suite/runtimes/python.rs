//! CPython, against the program's own timers.

use std::path::Path;

use super::{assert_near, first_finding, time_at, versions};
use crate::harness::{Agent, Lab, MODES, Puppet, site, source, text};

/// Attaches to the running program, and gives the picoseconds for which it says that it waited.
fn contend<'a>(lab: &'a Lab, bin: &Path, mode: &str, options: &[&str]) -> (Puppet, Agent<'a>, i64) {
    let mut program =
        lab.start_within(lab.command(bin.join("python3")).arg(source("timed.py")).arg(mode));
    let agent = lab.attach(program.pid(), options);
    let waited = program.step("") * 1_000_000;
    (program, agent, waited)
}

#[test]
fn the_gil_has_its_time_its_holders_and_pythons_frames() {
    let lab = lab!("python3");
    for (at, bin) in versions("python", "/usr/bin").iter().enumerate() {
        let (_program, agent, waited) = contend(&lab, bin, "gil", MODES[at % 2]);
        let (finding, line) = (first_finding(&agent), site("timed.py", "crunch"));
        let asleep = agent.number(&format!(
            "SELECT sum(SUM_TIMER_BLOCKED) FROM runtime_waits_summary_by_source \
             WHERE EVENT_NAME = 'wait/runtime/python/gil' AND SOURCE = '{line}'"
        ));
        assert_near(asleep, waited, &format!("{bin:?}"));
        // Whether or not a thread was first seen there as it woke another.
        let unnamed = "SELECT count(*) FROM wait_edges WHERE EVENT_NAME LIKE '%/cond/%' \
            AND SOURCE LIKE 'timed.py:%' AND RUNTIME_EVENT_NAME IS NULL";
        assert_eq!(agent.number(unnamed), 0, "{bin:?}");
        let pool = "3 threads (a name too long for the kernel *)";
        // The main thread may have waited long enough to be named too.
        let waiters = finding.split(" for ").next().unwrap();
        assert!(
            waiters.contains("lock: The GIL held up ")
                && waiters.contains("threads (a name too long"),
            "{bin:?}: {finding}"
        );
        assert!(
            finding.contains(&format!("held by {pool} in crunch ({line})")),
            "{bin:?}: {finding}"
        );
        let flame = agent.print(&["flame", "--format=folded", "--view=on-cpu"]);
        assert!(
            flame.lines().any(|it| it.contains("_bootstrap_inner;") && it.contains("run;crunch")),
            "{bin:?}: {flame}"
        );
        assert!(
            agent
                .print(&["report"])
                .split("Most contended locks")
                .nth(1)
                .unwrap()
                .contains("the GIL")
        );
        assert_eq!(agent.lost("%"), 0, "{bin:?}");
    }
}

#[test]
fn at_a_high_rate_only_the_lines_of_the_gil_are_sampled_and_they_are_weighted() {
    let lab = lab!("python3");
    let all = versions("python", "/usr/bin");
    for (bin, history) in [(&all[0], "first"), (&all[all.len() - 1], "last")] {
        let (python, program) = (bin.join("python3"), source("busy.py"));
        let command = [python.to_str().unwrap(), program.to_str().unwrap()];
        let (output, tables) = lab.run(&["--light", "--record", history], &command);
        let counts = text(&output.stdout).split_whitespace().map(|it| it.parse().unwrap());
        let [sleeps, on_cpu, queued]: [i64; 3] = Vec::from_iter(counts).try_into().unwrap();
        let [our_cpu, our_queue] = ["CPU", "RUNQUEUE"].map(|state| {
            tables.number(&format!(
                "SELECT sum(SUM_TIMER_{state}) DIV 1000 FROM time_summary_by_thread WHERE THREAD_OS_ID != PID"
            ))
        });
        // Stolen time is ours, and not the kernel's.
        assert!(our_cpu > on_cpu * 97 / 100, "{bin:?}: {our_cpu} for {on_cpu}");
        assert!(
            (our_queue - queued).abs() < queued / 20 + 30_000_000,
            "{bin:?}: {our_queue} for {queued}"
        );
        let (often, gil) =
            (site("busy.py", "often"), "RUNTIME_EVENT_NAME = 'wait/runtime/python/gil'");
        let sum = |what: &str, rows: &str| {
            tables.number(&format!("SELECT coalesce(sum({what}), 0) FROM wait_edges WHERE {rows}"))
        };
        // The kernel's count, which each thread reads a few sleeps before its end.
        let counted = sum("COUNT_STAR", "WAITING_NAME LIKE 'worker%'");
        assert!((sleeps..sleeps + 200).contains(&counted), "{bin:?}: {counted} of {sleeps}");
        let skipped = format!("{gil} AND SOURCE IS NULL");
        assert!(sum("COUNT_STAR", &skipped) > counted / 2, "{bin:?}");
        assert!(
            sum("COUNT_STAR", &format!("{skipped} AND WAKING_THREAD_ID IS NULL")) < counted / 20
        );
        let (unplaced, estimate) = (sum("SUM_TIMER_WAIT", &skipped), sum("SUM_TIMER_SKIPPED", gil));
        assert!((unplaced / 2..unplaced * 3).contains(&estimate), "{estimate} for {unplaced}");
        // Each event has its own holder, though the agent adds up many at once.
        assert_rows!(
            tables,
            format!(
                "SELECT count(DISTINCT THREAD_ID || ' ' || BLOCKING_THREAD_ID) > 6, sum(THREAD_ID = BLOCKING_THREAD_ID) \
                 FROM events_waits_history_long WHERE {skipped}"
            ),
            [[1, 0]]
        );
        let flame = tables.print(&["flame", "--format=folded"]);
        for (shown, rows) in [("[line not sampled]", "IS NULL"), (&often, &format!("= '{often}'"))]
        {
            let is_own = |it: &&str| it.contains(&format!("{shown};wait/runtime/python/gil "));
            let micros = |it: &str| it.rsplit(' ').next().unwrap().parse::<i64>().unwrap();
            let time = tables.number(&format!(
                "SELECT sum(SUM_TIMER_WAIT) FROM runtime_waits_summary_by_source \
                 WHERE EVENT_NAME LIKE '%/gil' AND SOURCE {rows}"
            ));
            let stacks = tables.number("SELECT coalesce(sum(SUM_TIMER_WAIT), 0) FROM events_waits_summary_by_stack WHERE EVENT_NAME LIKE 'wait/synch/%'");
            let drawn = flame.lines().filter(is_own).map(micros).sum::<i64>() * 1_000_000;
            assert!(
                (time - stacks - time / 100..=time + time / 100).contains(&drawn),
                "{shown}: {time} in {flame}"
            );
        }
        let report = tables.print(&["report"]);
        let sampled = report.lines().find(|it| it.contains(", sampled"));
        assert!(sampled.is_some_and(|it| it.contains(&often)), "{report}");
        // Most samples are in the C code that this line calls.
        let hottest = "SELECT FUNCTION_NAME, SOURCE FROM cpu_samples_by_stack \
            GROUP BY 1, 2 ORDER BY sum(COUNT_SAMPLES) DESC LIMIT 1";
        assert_rows!(tables, hottest, [["work", often]]);
        assert_rows!(lab.history(history, &[]), hottest, [["work", often]]);
        assert!(report.contains("  called from work (busy.py:"), "{report}");
        assert_eq!(tables.lost("%"), 0, "{bin:?}");
        let first = format!(
            "SELECT SOURCE LIKE 'work ({often})%', BLOCKER_SOURCE LIKE 'work ({often})%' FROM findings WHERE OBJECT_NAME = 'the GIL'"
        );
        assert_rows!(tables, &*first, [[1, 1]]);
        assert_rows!(lab.history(history, &[]), &*first, [[1, 1]]);
    }
}

#[test]
fn a_lock_has_its_time_and_each_wait_the_line_that_it_had_then() {
    let lab = lab!("python3");
    for (at, bin) in versions("python", "/usr/bin").iter().enumerate() {
        let (_program, agent, waited) = contend(&lab, bin, "lock", MODES[(at + 1) % 2]);
        assert_near(
            time_at(&agent, "python/lock", &site("timed.py", "take")),
            waited,
            &format!("{bin:?}"),
        );
        let finding = first_finding(&agent);
        assert!(finding.contains("lock: A Python lock held up 2 threads"), "{bin:?}: {finding}");
        assert!(
            finding.contains("held by a name too long for the kernel 0 (thread")
                && finding.contains("in refresh (timed.py:"),
            "{bin:?}: {finding}"
        );
        // The two have one native stack.
        let [one, another] = ["one sleep", "another sleep"].map(|name| {
            agent.number(&format!(
                "SELECT COUNT_STAR FROM events_waits_summary_by_source \
                 WHERE EVENT_NAME LIKE 'wait/idle/%' AND SOURCE = '{}'",
                site("timed.py", name)
            ))
        });
        // Light tracing sees no sleep whose time is up before it begins.
        assert!(one > 10 && (one - another).abs() <= 2, "{bin:?}: {one} and {another}");
    }
}

/// The sleeps at each of those sites of a program, in light tracing.
fn count_sleeps(lab: &Lab, bin: &Path, (name, args): (&str, &[&str]), sites: &[&str]) -> Vec<i64> {
    let (python, program) = (bin.join("python3"), source(name));
    let command = [&[python.to_str().unwrap(), program.to_str().unwrap()], args].concat();
    let (_, tables) = lab.run(&["--light"], &command);
    assert_eq!(tables.lost("%"), 0, "{bin:?}");
    let count = |mark: &&str| {
        tables.number(&format!(
            "SELECT COUNT_STAR FROM events_waits_summary_by_source \
             WHERE EVENT_NAME LIKE 'wait/idle/%' AND SOURCE = '{}'",
            site(name, mark)
        ))
    };
    sites.iter().map(count).collect()
}

#[test]
fn sleeps_at_one_depth_of_a_native_stack_keep_their_own_lines() {
    let lab = lab!("python3");
    for bin in versions("python", "/usr/bin") {
        let counts = count_sleeps(&lab, &bin, ("depths.py", &[]), &["shallow", "deep", "beside"]);
        // Light tracing sees no sleep whose time is up before it begins.
        assert!(counts.iter().all(|it| (85..=90).contains(it)), "{bin:?}: {counts:?}");
    }
}

#[test]
fn a_thread_whose_state_is_made_for_each_callback_keeps_its_lines() {
    let lab = lab!("python3");
    let library = lab.compile("callbacks", &["-shared", "-fPIC"]);
    let sites = ["one_odd", "one_even", "other_odd", "other_even"];
    for bin in versions("python", "/usr/bin") {
        let counts = count_sleeps(&lab, &bin, ("callbacks.py", &[&library]), &sites);
        assert!(counts.iter().all(|it| (27..=30).contains(it)), "{bin:?}: {counts:?}");
    }
}

#[test]
fn code_at_the_address_of_freed_code_has_its_own_line() {
    let lab = lab!("/usr/bin/python3");
    for mode in MODES {
        let mut program = lab.start_within(lab.command("/usr/bin/python3").arg(source("reuse.py")));
        let agent = lab.attach(program.pid(), mode);
        assert_eq!(program.step(""), 3);
        // The first is the standard library's by its path.
        assert_rows!(
            agent,
            "SELECT SOURCE, COUNT_STAR FROM events_waits_summary_by_source \
             WHERE EVENT_NAME LIKE 'wait/idle/%' ORDER BY SOURCE",
            [[site("reuse.py", "import"), 5], ["second.py:1", 5], ["third.py:1", 5]]
        );
    }
}

#[test]
fn an_unknown_version_is_shown_as_native_code_and_said_to_be() {
    let lab = lab!("cc");
    let program = "void PyEval_EvalCode() {} long PyCode_Type; const long Py_Version = 0x036301f0; int main() { usleep(99000); }";
    std::fs::write(lab.path("future.c"), format!("#include <unistd.h>\n{program}")).unwrap();
    crate::harness::succeed(lab.command("cc").args(["-g", "-o", "python3.99", "future.c"]));
    let (output, tables) = lab.run(&[], &["./python3.99"]);
    assert_rows!(
        tables,
        "SELECT SOURCE FROM events_waits_summary_by_source WHERE EVENT_NAME = 'wait/idle/sleep'",
        [["future.c:2"]]
    );
    assert!(text(&output.stderr).contains("CPython 3.99.1 is shown as native code"));
}
