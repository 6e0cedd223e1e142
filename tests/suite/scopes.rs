//! `--cgroup`, `--all`, and an agent in a pid namespace.

use std::{fs, path::PathBuf};

use crate::{
    harness::{Lab, binary, eventually, in_guest, refuses, succeed},
    targets::assert_stalls,
};

const DEVICE_ONLY: [&str; 2] = ["--disable=%", "--enable=%device"];

/// Removed when it is dropped, which must come after its processes.
struct Cgroup(PathBuf);

impl Cgroup {
    fn new(name: &str) -> Self {
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
        let unified =
            mounts.lines().find(|line| line.contains(" cgroup2 ")).expect("cgroup2 is mounted");
        let path = PathBuf::from(unified.split(' ').nth(1).unwrap()).join(name);
        fs::create_dir(&path).unwrap();
        Self(path)
    }

    fn admit(&self, pid: u32) {
        fs::write(self.0.join("cgroup.procs"), pid.to_string()).unwrap();
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        eventually("the cgroup is empty", || fs::remove_dir(&self.0).is_ok());
    }
}

#[test]
fn a_cgroup_is_traced_with_those_below_it_as_processes_come_and_go() {
    let lab = lab!();
    let name = format!("waitscope-test-{}", std::process::id());
    let [outer, beside] = ["", "-beside"].map(|end| Cgroup::new(&format!("{name}{end}")));
    let inner = Cgroup::new(&format!("{name}/inner"));
    let life = lab.compile("life", &["-g"]);
    let [mut resident, mut visitor] = [(); 2].map(|()| lab.start(&life));
    inner.admit(resident.pid());
    beside.admit(visitor.pid());

    let agent = lab.agent(&["--cgroup", outer.0.to_str().unwrap(), "--disable=wait/io/pipe/%"]);
    outer.admit(agent.process.0.id());
    let writes = || {
        agent.number(
            "SELECT COUNT_WRITE FROM file_summary_by_event_name WHERE EVENT_NAME LIKE '%device'",
        )
    };
    resident.step("writes 1");
    visitor.step("writes 2");
    outer.admit(visitor.pid());
    visitor.step("writes 4");
    visitor.run_child("brief");
    assert_eq!(writes(), 5);
    assert_stalls(&agent, 1);

    beside.admit(resident.pid());
    resident.step("writes 8");
    resident.run_child("brief");
    assert_eq!(writes(), 5);
    assert_rows!(
        agent,
        "SELECT PID, HOST FROM processes WHERE ENDED = 'NO'",
        [[visitor.pid(), format!("/{name}")]]
    );
    assert_eq!(agent.number("SELECT count(*) FROM processes"), 3, "and never the agent");

    let by_name = lab.agent(&["--cgroup", &format!("/{name}-beside")]);
    assert_rows!(by_name, "SELECT PID FROM processes", [[resident.pid()]]);

    // As when a service restarts.
    outer.admit(resident.pid());
    drop(beside);
    let again = Cgroup::new(&format!("{name}-beside"));
    again.admit(visitor.pid());
    assert_eq!((by_name.lost("cgroup_starts"), by_name.count("%device")), (1, 0));
    visitor.step("writes 1");
    assert_eq!(by_name.count("%device"), 3);
    outer.admit(visitor.pid());
}

#[test]
fn what_is_no_cgroup_is_refused() {
    let lab = Lab::new();
    for path in ["/no/such.service", &lab.path("")] {
        refuses(&mut lab.waitscope(&["agent", "--cgroup", path]), "there is no such cgroup");
    }
}

#[test]
fn an_agent_in_a_pid_namespace_uses_its_pids() {
    let lab = lab!("unshare");
    let mut outsider = lab.start(&lab.compile("life", &["-g"]));
    let unshared = |flags: &[&str]| {
        let mut command = lab.command("unshare");
        command.args(["--pid", "--kill-child"]).args(flags).arg(binary());
        command.args(["run", "-q", "--socket=inner.sock", "./life"]);
        command
    };
    refuses(&mut unshared(&[]), "belongs to another pid namespace");

    let mut puppet = lab.start_within(&mut unshared(&["--mount-proc"]));
    let agent = lab.tables_at("inner.sock");
    puppet.tell("stall 1");
    outsider.step("stall 1");
    assert_eq!(puppet.tell("brief"), 0);
    let child = puppet.reply();
    puppet.tell("exec_from_thread");
    puppet.tell("stall 1");
    assert_stalls(&agent, 3);
    assert_rows!(agent, "SELECT PID FROM processes WHERE ENDED = 'YES' AND PID < 100", [[child]]);
    eventually("its wait in progress shows", || {
        agent.number("SELECT count(*) FROM events_waits_current WHERE END_EVENT_ID IS NULL AND THREAD_OS_ID = PID AND PID < 100") == 1
    });
}

#[test]
#[ignore = "it records the whole machine, so only `cargo xtask vm` runs it"]
fn all_is_every_process_but_the_agent() {
    assert!(in_guest(), "this is not the test machine");
    let lab = lab!();
    let life = lab.compile("life", &["-g"]);
    let mut before = lab.start(&life);
    let agent = lab.agent(&[&["--all"][..], &DEVICE_ONLY, &["--enable=wait/synch/%"]].concat());
    before.step("writes 1");
    succeed(lab.command(&life).args(["writes 2", "stall 1"]));
    before.step("stall 1");
    assert_stalls(&agent, 2);
    assert_rows!(
        agent,
        "SELECT COUNT_WRITE FROM file_summary_by_instance WHERE FILE_NAME = '/dev/null'",
        [[3]]
    );
    let count = |test: &str| agent.number(&format!("SELECT count(*) FROM processes WHERE {test}"));
    assert_eq!(count(&format!("PID IN (1, {})", std::process::id())), 2);
    assert_eq!(count(&format!("PID = {} OR PID = 2 OR PARENT_PID = 2", agent.process.0.id())), 0);
    assert_eq!(agent.lost("ring%"), 0);
}
