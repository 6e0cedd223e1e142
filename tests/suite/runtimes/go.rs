//! Go's goroutines, against its block profile.

use super::{assert_near, first_finding, time_at, versions};
use crate::harness::{arch::IS_ARM64, site, source, succeed, text};

#[test]
fn goroutines_waits_have_their_times_and_lines_even_when_stripped() {
    let lab = lab!("go");
    for bin in versions("go", "/usr/bin") {
        let mut go = lab.command(bin.join("go"));
        go.args(["build", "-ldflags=-s -w", "-o", "timed"]).arg(source("timed.go"));
        lab.build(go.env("GOCACHE", lab.path("cache")).env("CGO_ENABLED", "0"), "timed");
        let (output, tables) = lab.run(&["--uprobes", "go"], &["./timed"]);
        let profile: Vec<i64> =
            text(&output.stdout).lines().map(|it| it.parse().unwrap()).collect();
        for (at, kind) in ["mutex", "rwmutex", "channel"].into_iter().enumerate() {
            let ours = time_at(&tables, &format!("go/{kind}"), &site("timed.go", kind));
            assert_near(ours, profile[at] * 1000, &format!("{bin:?}, {kind}"));
        }
        let finding = first_finding(&tables);
        // There, Go 1.19 drops the frame pointer on its way to the scheduler.
        let is_1_19 = succeed(lab.command(bin.join("go")).arg("version")).contains(" go1.19");
        let holder = if IS_ARM64 && is_1_19 {
            "Its holder is not known."
        } else {
            "It was held in main.post (timed.go:"
        };
        assert!(
            finding.contains("lock: A sync.Mutex held up goroutines") && finding.contains(holder),
            "{finding}"
        );
        // Nothing but the scheduler's threads slept.
        let [blocked, idle] = ["BLOCKED", "IDLE"]
            .map(|it| tables.number(&format!("SELECT SUM_TIMER_{it} FROM time_summary_global")));
        assert!(blocked < idle / 10, "{bin:?}: {blocked} blocked, {idle} idle");
        assert_eq!(tables.lost("%"), 0);
    }
}

#[test]
fn a_sample_on_the_threads_own_stack_has_the_goroutines_frames() {
    let lab = lab!("go");
    for bin in versions("go", "/usr/bin") {
        let mut go = lab.command(bin.join("go"));
        go.args(["build", "-o", "clock"]).arg(source("clock.go"));
        lab.build(go.env("GOCACHE", lab.path("cache")).env("CGO_ENABLED", "0"), "clock");
        let (_, tables) = lab.run(&["--set=cpu_sample_hz=199"], &["./clock"]);
        let share = tables.share_of_samples(|it| it.contains("main.main;main.watch"));
        assert!(share > 0.75, "{bin:?}: {share} in {}", tables.folded_samples());
    }
}
