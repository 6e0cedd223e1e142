//! Flame graphs, traces, differences, completions and the man page.

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Lab, refuses, site, succeed, with_input};

#[test]
fn a_flame_graph_adds_up_to_the_summaries_and_its_names_stay_text() {
    let lab = lab!("python3");
    let name = "<x>&\"; # 1\x1b";
    fs::rename(lab.compile("locks", &["-g"]), lab.path(name)).unwrap();
    let mut puppet = lab.start(&lab.path(name));
    let agent = lab.attach(puppet.pid(), &[]);
    for step in ["hot 3", "heap", "hold"] {
        puppet.step(step);
    }
    let folded = agent.print(&["flame", "--format=folded", "--like=wait/synch/%"]);
    let leaf = format!("take ({});", site("locks.c", "mutex"));
    let (waiting, ended): (Vec<_>, Vec<_>) =
        folded.lines().partition(|line| line.starts_with("[still waiting];"));
    assert!(
        waiting.len() == 1
            && ended.iter().any(|line| line.contains(&leaf)
                && line.contains(";wait/synch/mutex/<x>&\": #_1\\x1b/hot_lock ")),
        "{folded}"
    );
    let drawn: i64 =
        ended.iter().map(|line| line.rsplit(' ').next().unwrap().parse::<i64>().unwrap()).sum();
    let total = agent.number("SELECT sum(SUM_TIMER_WAIT) DIV 1000000 FROM events_waits_summary_global_by_event_name WHERE EVENT_NAME LIKE 'wait/synch/%'");
    assert!((drawn - total).abs() <= ended.len() as i64, "{drawn} of {total}");
    let has_sleeps = |options: &[&str]| {
        agent.print(&[&["flame", "--format=folded"], options].concat()).contains("wait/idle/sleep")
    };
    assert!(has_sleeps(&["--idle"]) && !has_sleeps(&[]));

    agent.print(&["flame", "-o", "flame.svg"]);
    let titles = "import xml.etree.ElementTree as x; print(*[it.text for it in x.parse('flame.svg').iter('{http://www.w3.org/2000/svg}title')])";
    assert!(
        succeed(lab.command("python3").args(["-c", titles])).contains("wait/synch/mutex/<x>&\":")
    );
    refuses(&mut agent.command(&["flame", "--like=nothing"]), "there is no time to draw");
}

#[test]
fn a_flame_graph_has_short_waits_by_call_site() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &["--set=stack_threshold=10000000"]);
    puppet.step("writes 500");
    let (like, root) = ("wait/io/file/os/device", "[short waits, with no stack]");
    let busiest = format!(
        "FROM events_waits_summary_by_source WHERE EVENT_NAME = '{like}' AND COUNT_STAR = 500"
    );
    let source = agent.print(&["query", "--format=csv", &format!("SELECT SOURCE {busiest}")]);
    let micros = agent.number(&format!("SELECT (SUM_TIMER_WAIT + 500000) DIV 1000000 {busiest}"));
    let line = format!("{root};{};{like} {micros}", source.lines().last().unwrap());
    let folded = agent.print(&["flame", "--format=folded", "--like", like]);
    assert!(line.contains(";io.c:") && folded.lines().any(|it| it == line), "{line} in {folded}");
}

#[test]
fn a_trace_has_a_named_track_for_each_thread() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("io", &["--disable=%pseudo"]);
    puppet.step("writes 2");
    let reader = puppet.step("hold");
    puppet.step("hostile_names");
    agent.print(&["export", "--trace", "trace.json"]);
    let text = fs::read_to_string(lab.path("trace.json")).unwrap();
    assert!(!text.contains('\x1b'));
    let trace: Value = serde_json::from_str(&text).unwrap();
    let events = trace["traceEvents"].as_array().unwrap();
    let find = |key: &str, value: Value| {
        events.iter().filter(move |it| it["args"][key] == value).collect::<Vec<_>>()
    };

    let exported: Vec<_> = find("object_name", json!("/dev/null"))
        .iter()
        .map(|it| [&it["ts"], &it["dur"]].map(|it| (it.as_f64().unwrap() * 1e6).round() as i64))
        .collect();
    assert_rows!(
        agent,
        "SELECT TIMER_START, TIMER_WAIT FROM events_waits_history_long WHERE OBJECT_NAME = '/dev/null'",
        exported
    );
    let blocked = find("source", json!(site("io.c", "gate")))[0];
    assert_eq!(
        [&blocked["ph"], &blocked["tid"], &blocked["args"]["unfinished"]],
        [&json!("X"), &json!(reader), &json!(true)]
    );
    let named = find("name", json!("=a\x1b[31m\n\\xff"))[0];
    assert_eq!([&named["name"], &named["tid"]], [&json!("thread_name"), &json!(puppet.pid())]);
}

#[test]
fn a_diff_is_for_each_second_and_largest_first() {
    let lab = lab!();
    let (mut puppet, agent) = lab.trace("locks", &["--disable=wait/io/%"]);
    puppet.step("hot 1");
    puppet.step("sem");
    agent.print(&["save", "a.db"]);
    puppet.step("hot 10");
    agent.print(&["save", "b.db"]);
    lab.run(&["--disable=wait/io/%"], &["./locks", "hot 4"]);
    let seconds = |name| {
        lab.snapshot(name).number(
            "SELECT VARIABLE_VALUE FROM global_status WHERE VARIABLE_NAME = 'Uptime_picoseconds'",
        ) as f64
            / 1e12
    };
    let diff = |b: &str| {
        let rows: Vec<Value> = serde_json::from_str(&succeed(&mut lab.waitscope(&[
            "diff",
            "a.db",
            b,
            "--format=json",
        ])))
        .unwrap();
        assert_eq!(rows[0]["NAME"], "wait/synch/mutex/locks/hot_lock");
        assert!(rows.is_sorted_by(|a, b| a["WAIT_CHANGE"].as_f64().unwrap().abs()
            >= b["WAIT_CHANGE"].as_f64().unwrap().abs()));
        assert!(
            rows.iter().any(|row| row["NAME"] == "wait/synch/sem/locks/the_sem"
                && row["WAIT_PER_SECOND_B"] == 0.0)
        );
        ["COUNT_PER_SECOND_A", "COUNT_PER_SECOND_B"].map(|column| rows[0][column].as_f64().unwrap())
    };
    let waits = |rate: f64, seconds: f64| (rate * seconds * 1000.0).round() / 1000.0;
    let [a, b] = diff("b.db");
    assert_eq!(
        [waits(a, seconds("a.db")), waits(b, seconds("b.db") - seconds("a.db"))],
        [1.0, 10.0],
        "one agent's later snapshot holds the earlier"
    );
    assert_eq!(waits(diff("run.db")[1], seconds("run.db")), 4.0);
    assert!(
        succeed(&mut lab.waitscope(&["diff", "a.db", "b.db", "--by=source"]))
            .contains(&site("locks.c", "mutex"))
    );
    assert!(succeed(&mut lab.waitscope(&["diff", "a.db", "a.db"])).starts_with("Nothing changed."));
}

#[test]
fn completions_the_man_page_and_each_help_are_whole() {
    let lab = Lab::new();
    let mut script = succeed(&mut lab.waitscope(&["completions", "bash"]));
    script += "COMP_WORDS=(waitscope agent --cg); COMP_CWORD=2; _waitscope waitscope --cg agent; echo $COMPREPLY";
    assert_eq!(succeed(with_input(&mut lab.command("bash"), script.as_bytes())), "--cgroup\n");
    let man = succeed(&mut lab.waitscope(&["man"]));
    for command in [
        "run", "agent", "top", "show", "query", "setup", "report", "flame", "export", "diff",
        "save", "doctor",
    ] {
        assert!(
            man.contains(&format!(".SH \"WAITSCOPE {}\"", command.to_uppercase())),
            "{command}"
        );
        let help = succeed(&mut lab.waitscope(&[command, "--help"]));
        assert!(
            help.split_once("Examples:")
                .is_some_and(|(_, rest)| rest.contains(&format!("waitscope {command}"))),
            "{help}"
        );
    }
    assert!(man.contains(r"\-\-metrics\-listen"));
}

#[test]
fn go_reads_a_profile_with_the_lines_and_times_of_the_tables() {
    let lab = lab!("go");
    let (mut puppet, agent) = lab.trace("locks", &[]);
    puppet.step("hot 3");
    agent.print(&["export", "--pprof", "waits.pb.gz"]);
    let mut pprof = lab.command("go");
    pprof.env("HOME", lab.path("")).args(["tool", "pprof", "-top", "-lines", "-unit=us"]);
    let top = succeed(pprof.args(["-sample_index=off_cpu", "-nodefraction=0", "waits.pb.gz"]));
    let line = top.lines().find(|it| it.ends_with(&site("locks.c", "mutex"))).expect(&top);
    let cumulative = line.split_whitespace().nth(3).unwrap().trim_end_matches("us");
    let blocked = agent.number(
        "SELECT sum(SUM_TIMER_BLOCKED) DIV 1000000 FROM events_waits_summary_global_by_event_name WHERE EVENT_NAME LIKE '%/hot_lock'",
    );
    assert!(
        (cumulative.parse::<f64>().unwrap() - blocked as f64).abs() < 5.0,
        "{blocked} us in\n{top}"
    );
}
