//! Each thread's time in each state, against the kernel's own counts.

mod views;

use std::{
    fs,
    io::Write as _,
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use crate::harness::{Agent, Lab, MODES, Puppet, eventually, site};

/// In seconds, of a puppet's main thread.
#[derive(Clone, Copy, Debug)]
struct Times {
    cpu: f64,
    runqueue: f64,
    throttled: f64,
    blocked: f64,
    idle: f64,
}

/// What waitscope and the kernel each say of one step.
#[derive(Debug)]
struct Measured {
    ours: Times,
    wall: f64,
    run_delay: f64,
}

/// Its time on a CPU and its run delay from `schedstat`, and the time stolen from the machine.
fn schedstat(puppet: &Puppet) -> [f64; 3] {
    let field = |path: &str, at: usize| -> f64 {
        fs::read_to_string(path).unwrap().split_whitespace().nth(at).unwrap().parse().unwrap()
    };
    let own = format!("/proc/{}/schedstat", puppet.pid());
    [field(&own, 0) / 1e9, field(&own, 1) / 1e9, field("/proc/stat", 8) / 100.0]
}

fn row(agent: &Agent<'_>) -> Vec<f64> {
    let rows = agent.rows(
        "SELECT SUM_TIMER_CPU, SUM_TIMER_RUNQUEUE, SUM_TIMER_THROTTLED, SUM_TIMER_BLOCKED, SUM_TIMER_IDLE, \
         SUM_TIMER_TRACED, COUNT_SLEEPS * 1e12 FROM time_summary_by_thread WHERE THREAD_OS_ID = PID",
    );
    rows[0].as_array().unwrap().iter().map(|it| it.as_f64().unwrap() / 1e12).collect()
}

/// Asserts what holds for every program: the sum of the states, the CPU time and the sleeps.
#[track_caller]
fn measure(puppet: &mut Puppet, agent: &Agent<'_>, step: impl FnOnce(&mut Puppet)) -> Measured {
    let switches = |puppet: &Puppet| puppet.process.status("voluntary_ctxt_switches") as f64;
    let (outer, before, inner) = (Instant::now(), row(agent), Instant::now());
    let (kernel, slept) = (schedstat(puppet), switches(puppet));
    step(puppet);
    let (wall, after, outer) = (inner.elapsed(), row(agent), outer.elapsed());
    let [cpu, runqueue, throttled, blocked, idle, traced, sleeps] =
        std::array::from_fn(|at| after[at] - before[at]);
    let now = schedstat(puppet);
    let [runtime, run_delay, stolen] = std::array::from_fn(|at| now[at] - kernel[at]);
    let ours = Times { cpu, runqueue, throttled, blocked, idle };
    let (wall, outer) = (wall.as_secs_f64(), outer.as_secs_f64());

    assert!((wall..=outer).contains(&traced), "{traced} is not within {wall} to {outer}");
    assert!((cpu + runqueue + throttled + blocked + idle - traced).abs() < 1e-6, "{ours:?}");
    assert!((cpu - runtime).abs() <= 0.03 * wall + stolen, "{ours:?} against {runtime}");
    assert_eq!(sleeps.round(), switches(puppet) - slept);
    Measured { ours, wall, run_delay }
}

impl Measured {
    fn is_near(&self, ours: f64, theirs: f64) -> bool {
        (ours - theirs).abs() <= 0.03 * self.wall
    }

    #[track_caller]
    fn assert_run_delay(&self) {
        assert!(self.is_near(self.ours.runqueue, self.run_delay), "{self:?}");
        assert_eq!(self.ours.throttled, 0.0);
    }
}

#[test]
fn a_busy_program_is_on_a_cpu_and_a_sleeping_one_is_idle() {
    let lab = lab!("cc");
    for mode in MODES {
        let (mut puppet, agent) = lab.trace("states", mode);
        let busy = measure(&mut puppet, &agent, |it| _ = it.step("busy 1000"));
        busy.assert_run_delay();
        assert!(busy.ours.cpu + busy.ours.runqueue >= 1.0 && busy.ours.idle == 0.0, "{busy:?}");
        let sleepy = measure(&mut puppet, &agent, |it| _ = it.step("doze 300"));
        sleepy.assert_run_delay();
        assert!(
            sleepy.ours.idle >= 0.55 && sleepy.ours.blocked <= sleepy.wall - 0.55,
            "{sleepy:?}"
        );

        let hottest =
            agent.rows("SELECT STACK, MODE, FUNCTION_NAME FROM cpu_samples_by_stack LIMIT 1");
        let stack = hottest[0][0].as_str().unwrap();
        assert!(
            stack.starts_with("grind (") && stack.contains(&site("states.c", "grind")),
            "{stack}"
        );
        assert!(hottest[0][1] == "user" && hottest[0][2] == "grind", "{hottest:?}");
        assert_eq!(agent.lost("%"), 0);
    }
}

/// Another process that keeps the puppet's CPU busy with `step`.
fn starve(lab: &Lab, puppet: &mut Puppet, step: &str) -> Puppet {
    fs::rename(lab.compile("states", &["-g"]), lab.path("hog")).unwrap();
    let mut hog = lab.start(&lab.path("hog"));
    assert_eq!((hog.step("pin"), puppet.step("pin")), (0, 0));
    writeln!(hog.process.0.stdin.as_ref().unwrap(), "{step} 60000").unwrap();
    hog
}

#[test]
fn a_starved_program_waits_in_the_run_queue_behind_a_named_process() {
    let lab = lab!("cc");
    for mode in MODES {
        let (mut puppet, agent) = lab.trace("states", mode);
        let hog = starve(&lab, &mut puppet, "busy");
        let starved = measure(&mut puppet, &agent, |it| _ = it.step("busy 1500"));
        starved.assert_run_delay();
        assert!(starved.ours.runqueue > 0.5, "{starved:?}");
        assert_rows!(
            agent,
            "SELECT WAITING_PID, PID, NAME, IS_TARGET, SUM_TIMER_RUNQUEUE BETWEEN 4e11 AND (SELECT SUM_TIMER_RUNQUEUE FROM time_summary_global) \
             FROM cpu_contenders LIMIT 1",
            [[puppet.pid(), hog.pid(), "hog", "NO", 1]]
        );
        let report = agent.print(&["report"]);
        assert!(report.contains("Who had the CPU") && report.contains("  hog  "), "{report}");
    }
}

#[test]
fn the_contenders_of_short_turns_add_up_to_the_time_in_the_run_queue() {
    let lab = lab!("cc");
    // At this rate, light tracing samples them.
    for (mode, most) in [(&[][..], 1.01), (&["--light"], 1.1)] {
        let (mut puppet, agent) = lab.trace("states", mode);
        let _hog = starve(&lab, &mut puppet, "take_turns");
        measure(&mut puppet, &agent, |it| _ = it.step("take_turns 3000")).assert_run_delay();
        assert_rows!(
            agent,
            format!(
                "SELECT sum(SUM_TIMER_RUNQUEUE) / (SELECT SUM_TIMER_RUNQUEUE FROM time_summary_global) BETWEEN 0.9 AND {most}, \
                 sum(SUM_TIMER_RUNQUEUE * (NAME = 'hog')) > 6e11 FROM cpu_contenders"
            ),
            [[1, 1]]
        );
    }
}

/// A cgroup, of either version, that allows a fifth of a CPU.
pub struct Quota(pub PathBuf);

impl Quota {
    pub fn new() -> Option<Self> {
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
        let roots = mounts.lines().filter(|it| it.contains(" cgroup"));
        roots.map(|it| PathBuf::from(it.split(' ').nth(1).unwrap())).find_map(|root| {
            let (file, limit) = if root.join("cpu.cfs_quota_us").exists() {
                ("cpu.cfs_quota_us", "20000")
            } else {
                fs::write(root.join("cgroup.subtree_control"), "+cpu").ok()?;
                ("cpu.max", "20000 100000")
            };
            let quota = Self(root.join(format!("waitscope-quota-{}", std::process::id())));
            fs::create_dir(&quota.0).unwrap();
            fs::write(quota.0.join(file), limit).ok().map(|()| quota)
        })
    }

    fn throttled_seconds(&self) -> f64 {
        let stat = fs::read_to_string(self.0.join("cpu.stat")).unwrap();
        let field = |name| stat.lines().find_map(|it| it.strip_prefix(name)?.parse::<f64>().ok());
        let v1 = field("throttled_time ").map(|it| it / 1e9);
        v1.or(field("throttled_usec ").map(|it| it / 1e6)).unwrap()
    }
}

impl Drop for Quota {
    fn drop(&mut self) {
        eventually("the cgroup is empty", || fs::remove_dir(&self.0).is_ok());
    }
}

#[test]
fn a_throttled_program_is_told_from_a_starved_one() {
    let lab = lab!("cc");
    let Some(quota) = Quota::new() else {
        return crate::harness::announce("SKIPPED throttling: no cgroup here takes a CPU quota");
    };
    for mode in MODES {
        let (mut puppet, agent) = lab.trace("states", mode);
        puppet.step("pin");
        fs::write(quota.0.join("cgroup.procs"), puppet.pid().to_string()).unwrap();
        let before = quota.throttled_seconds();
        let held = measure(&mut puppet, &agent, |it| _ = it.step("busy 3000"));
        let (Times { runqueue, throttled, .. }, theirs) =
            (held.ours, quota.throttled_seconds() - before);
        assert!(throttled > 1.5 && held.is_near(throttled, theirs), "{held:?} against {theirs}");
        // Whether the run delay includes throttling depends on the kernel's version.
        let agrees = |ours| held.is_near(ours, held.run_delay);
        assert!(agrees(runqueue) || agrees(runqueue + throttled), "{held:?}");
        assert!(agent.print(&["report"]).lines().take(2).any(|it| it.contains(" throttled,")));
    }
}

#[test]
fn a_full_ring_changes_no_time() {
    let lab = lab!("cc");
    for mode in MODES {
        let (mut puppet, agent) =
            lab.trace("states", &[mode, &["--set=ring_buffer_size=16K"]].concat());
        let flooded = measure(&mut puppet, &agent, |puppet| {
            agent.while_stopped(|| {
                ["flood 5000", "churn 40"].into_iter().for_each(|it| _ = puppet.step(it))
            });
        });
        flooded.assert_run_delay();
        assert!(agent.lost("ring_events") > 0 && agent.lost("ring_lifecycle") > 0);
        // The 40 threads came and went unseen, and each slept for 5 ms.
        let others = "SELECT SUM_TIMER_IDLE - (SELECT SUM_TIMER_IDLE FROM time_summary_by_thread WHERE THREAD_OS_ID = PID) \
                      FROM time_summary_by_process";
        let idle = agent.number(others) as f64 / 1e12;
        assert!((0.19..flooded.wall).contains(&idle), "{idle}");
    }
}

const PARKED: &str = "SELECT THREAD_NAME, SUM_TIMER_BLOCKED > 0.9 * SUM_TIMER_TRACED, SUM_TIMER_IDLE > 0.9 * SUM_TIMER_TRACED \
                      FROM time_summary_by_thread WHERE THREAD_OS_ID <> PID ORDER BY 1";

#[test]
fn a_lock_is_blocked_time_and_a_condition_idle_even_from_before_the_attach() {
    let lab = lab!("cc");
    for (mode, is_early) in MODES.into_iter().flat_map(|mode| [(mode, true), (mode, false)]) {
        let mut puppet = lab.start(&lab.compile("states", &["-g"]));
        is_early.then(|| puppet.step("park"));
        let agent = lab.attach(puppet.pid(), mode);
        (!is_early).then(|| puppet.step("park"));
        thread::sleep(Duration::from_millis(500));
        for step in ["doze 1", "unpark"] {
            puppet.step(step);
            assert_rows!(agent, PARKED, [["locker", 1, 0], ["worker", 0, 1]]);
        }
        assert_rows!(
            agent,
            "SELECT SOURCE, COUNT_STAR, SUM_TIMER_BLOCKED >= 5e11 FROM events_waits_summary_by_source WHERE EVENT_NAME LIKE '%/held'",
            [[site("states.c", "locker"), u8::from(!is_early), 1]]
        );
    }
}

#[test]
fn waits_that_slept_are_told_from_those_that_did_not() {
    let lab = lab!("cc");
    let (mut puppet, agent) = lab.trace("states", &[]);
    puppet.step("near_misses 500");
    puppet.step("tease 3");
    assert_rows!(
        agent,
        "SELECT substring_index(EVENT_NAME, '/', -1), COUNT_STAR, COUNT_BLOCKED, SUM_TIMER_BLOCKED < SUM_TIMER_WAIT \
         FROM events_waits_summary_global_by_event_name WHERE EVENT_NAME LIKE '%/states/%' ORDER BY 1",
        [["late", 501, 1, 1], ["robbed", 1, 1, 1]]
    );
    assert_rows!(
        agent,
        "SELECT SPINS FROM events_waits_history_long WHERE EVENT_NAME LIKE '%/robbed'",
        [[3]]
    );
    let report = agent.print(&["report"]);
    let line = report.lines().find(|it| it.contains("futex late")).expect(&report);
    assert_eq!(line.split_whitespace().skip(2).take(2).collect::<Vec<_>>(), ["501", "1"]);
}

#[test]
fn switching_probes_in_mid_run_counts_nothing_twice() {
    const SLEEPS: i64 = 1500;
    let lab = lab!("cc");
    let (mut puppet, agent) = lab.trace("states", &[]);
    puppet.step("park");
    agent.execute("TRUNCATE events_waits_summary_global_by_event_name");
    let probes = ["SCHEDULER", "KERNEL", "SCHEDULER", "KERNEL", "SCHEDULER"];
    measure(&mut puppet, &agent, |puppet| {
        thread::scope(|scope| {
            scope.spawn(|| puppet.step(&format!("doze {SLEEPS}")));
            for probe in probes {
                agent.execute(&format!("UPDATE setup_probes SET PROBE = '{probe}'"));
            }
        });
    });
    // A call that is awake at the moment of a switch may be neither probe's.
    let counted = agent.count("wait/idle/sleep");
    assert!((SLEEPS - probes.len() as i64..=SLEEPS).contains(&counted), "{counted}");
    puppet.step("unpark");
    assert_rows!(
        agent,
        "SELECT SOURCE, COUNT_STAR FROM events_waits_summary_by_source WHERE EVENT_NAME REGEXP '/(held|work)$' ORDER BY EVENT_NAME DESC",
        [[site("states.c", "locker"), 1], [site("states.c", "worker"), 1]]
    );
    assert_eq!(agent.lost("%"), 0);
}

#[test]
fn each_program_has_its_own_time_up_to_the_limit() {
    let lab = lab!("cc");
    let states = lab.compile("states", &["-g"]);
    let script = format!("{states} 'busy 300'; sleep 0.3; sleep 0.1; exec {states} 'doze 1'");
    let (output, tables) = lab.run(&["--light"], &["sh", "-c", &script]);
    assert_rows!(
        tables,
        "SELECT substring_index(PROGRAM, '/', -1), TOTAL_PROCESSES, SUM_TIMER_CPU + SUM_TIMER_RUNQUEUE >= 3e11, SUM_TIMER_IDLE >= 39e10 \
         FROM time_summary_by_program WHERE PROGRAM REGEXP '/(sleep|states)$' ORDER BY 1",
        [["sleep", 2, 0, 1], ["states", 2, 1, 0]]
    );
    assert!(crate::harness::text(&output.stderr).contains("By program"));

    let (_, tables) = lab.run(&["--set=max_program_instances=1"], &["sh", "-c", &script]);
    assert!(tables.lost("program") > 0);
    assert_rows!(
        tables,
        "SELECT count(*), sum(SUM_TIMER_TRACED) = (SELECT SUM_TIMER_TRACED FROM time_summary_global) FROM time_summary_by_program",
        [[2, 1]]
    );
}
