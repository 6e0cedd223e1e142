//! `top`, the prompt and progress, in a real terminal.

use std::time::{Duration, Instant};

use nix::{
    sys::{
        ptrace,
        wait::{WaitPidFlag, waitpid},
    },
    unistd::Pid,
};

use crate::harness::{Lab, binary, eventually, refuses, site, succeed};

/// A shell in a tmux of its own, 80 by 24.
pub struct Terminal<'a>(&'a Lab);

impl<'a> Terminal<'a> {
    pub fn new(lab: &'a Lab, command: &str) -> Self {
        let terminal = Self(lab);
        terminal.tmux(&["new-session", "-d", "-x80", "-y24", "PS1='$ ' exec sh"]);
        terminal.keys(&[
            &format!("waitscope() {{ {} \"$@\"; }}; clear; {command}", binary().display()),
            "Enter",
        ]);
        terminal
    }

    fn tmux(&self, arguments: &[&str]) -> String {
        let mut command = self.0.command("tmux");
        command.env("HOME", self.0.path("")).env("LANG", "C.UTF-8").env_remove("NO_COLOR");
        succeed(command.args(["-u", "-f/dev/null", "-S", &self.0.path("tmux")]).args(arguments))
    }

    pub fn keys(&self, keys: &[&str]) {
        self.tmux(&[&["send-keys"], keys].concat());
    }

    pub fn screen(&self) -> String {
        self.tmux(&["capture-pane", "-p", "-J"])
    }

    /// A capture may fall in the middle of a frame, so `holds` must ask for all that is expected.
    #[track_caller]
    fn until(&self, what: &str, holds: impl Fn(&str) -> bool) -> String {
        let deadline = Instant::now() + Duration::from_secs(30);
        loop {
            let screen = self.screen();
            if holds(&screen) {
                return screen;
            }
            assert!(Instant::now() < deadline, "never saw {what} in\n{screen}");
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    #[track_caller]
    pub fn shows(&self, text: &str) -> String {
        self.until(text, |screen| screen.contains(text))
    }

    #[track_caller]
    fn shows_line(&self, parts: &[&str]) {
        self.until(&parts.join(" "), |screen| {
            screen.lines().any(|line| parts.iter().all(|part| line.contains(part)))
        });
    }

    /// Waits until `top` has drawn itself this many lines high.
    #[track_caller]
    fn fills(&self, height: usize) {
        self.until(&format!("{height} lines"), |screen| {
            screen.lines().nth(height - 1).is_some_and(|line| line.starts_with("? help"))
        });
    }

    fn has_color(&self) -> bool {
        let styled = self.tmux(&["capture-pane", "-p", "-e"]);
        ["[31m", "[34m", "[38;5"].iter().any(|code| styled.contains(code))
    }

    #[track_caller]
    fn assert_restored(&self) {
        // A blank screen may be only a redraw, and `top` would take what is typed then.
        self.until("the shell", |screen| {
            !screen.contains("Instruments")
                && self.tmux(&["display", "-p", "#{alternate_on}"]) == "0\n"
        });
        self.keys(&["echo modes: $(stty -a | grep -Eo -- '-?(icanon|echo) ')", "Enter"]);
        self.shows("modes: icanon echo");
        assert_eq!(self.tmux(&["display", "-p", "#{alternate_on} #{cursor_flag}"]), "0 1\n");
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        let _ = self.0.command("tmux").args(["-S", &self.0.path("tmux"), "kill-server"]).output();
    }
}

#[test]
fn top_leads_from_a_lock_to_its_line_and_switches_instruments() {
    let lab = lab!("tmux");
    let (mut puppet, agent) = lab.trace("locks", &[]);
    puppet.step("hot 2");
    let waiter = puppet.step("hold");
    let terminal = Terminal::new(&lab, "waitscope top");
    // One thread does nothing but wait, so a second passes in each second.
    let one_thread = |name: &str| {
        let steady = |line: &str| {
            [" 1.00 s", " 1.01 s", " 999 ms", " 998 ms"].iter().any(|rate| line.contains(rate))
        };
        terminal
            .until(name, |screen| screen.lines().any(|line| line.contains(name) && steady(line)))
    };
    one_thread("locks/hot_lock");
    terminal.shows_line(&["locks ", "█", "peak"]);
    assert!(terminal.has_color());
    terminal.keys(&["2"]);
    one_thread(&format!("locks ({waiter})"));
    terminal.keys(&["3"]);
    one_thread("mutex hot_lock");
    terminal.keys(&["Enter"]);
    terminal.shows_line(&[" 2  ", &site("locks.c", "mutex")]);
    terminal.shows(&format!("take ({})", site("locks.c", "mutex")));
    terminal.keys(&["6"]);
    terminal.shows(&format!("locks ({}) is in the way of", puppet.pid()));
    terminal.shows("1. Mutex hot_lock held up");
    terminal.keys(&["7"]);
    terminal.shows_line(&["not idle", "thread"]);
    terminal.keys(&["Enter"]);
    terminal.shows("on a CPU");
    terminal.keys(&["Escape"]);
    terminal.shows_line(&["not idle", "thread"]);
    terminal.keys(&["4"]);
    terminal.shows_line(&["/proc/", "/syscall"]);

    terminal.keys(&["1", "/", "idle/*P", "Enter"]);
    let only_these = |screen: &str, first: &str, second: &str| {
        let places = screen.find(first).zip(screen.find(second));
        screen.matches("wait/").count() == 2 && places.is_some_and(|(first, second)| first < second)
    };
    terminal.until("two instruments", |screen| only_these(screen, "idle/sleep", "idle/poll"));
    terminal.keys(&["s", "s", "s"]);
    terminal.until("them by name", |screen| {
        screen.contains("name▾") && only_these(screen, "idle/poll", "idle/sleep")
    });
    terminal.keys(&["e"]);
    terminal.shows_line(&["wait/idle/poll", "off"]);
    assert_rows!(
        agent,
        "SELECT NAME FROM setup_instruments WHERE ENABLED = 'NO'",
        [["wait/idle/poll"]]
    );
    terminal.keys(&["?"]);
    terminal.shows("idle time: sleeps, polls, joins and condition waits.");
    terminal.keys(&["x"]);

    for (width, height) in [("5", "2"), ("120", "40")] {
        terminal.tmux(&["resize-window", "-x", width, "-y", height]);
    }
    terminal.fills(40);
    terminal.keys(&["q"]);
    terminal.assert_restored();

    terminal.keys(&["waitscope top", "Enter"]);
    terminal.shows("Instruments");
    drop(agent);
    terminal.shows("the agent has stopped");
    terminal.assert_restored();
}

#[test]
fn top_ranks_sampled_wakers_by_the_time_that_they_stand_for() {
    let lab = lab!("tmux", "cc");
    lab.run(&["--light"], &[&lab.compile("releases", &["-g"]), "30"]);
    let terminal = Terminal::new(&lab, "waitscope top --snapshot run.db");
    terminal.shows("Instruments");
    terminal.tmux(&["resize-window", "-x", "120", "-y", "40"]);
    terminal.keys(&["7"]);
    terminal.shows_line(&["not idle", "thread"]);
    terminal.keys(&["Enter"]);
    let [short, long] = ["short", "long"].map(|it| site("releases.c", it));
    terminal.until("an estimate for the short holds, above the long ones", |screen| {
        let mut rows = screen.lines().filter(|it| it.contains("gate") && it.contains("woken by"));
        rows.next().is_some_and(|it| it.contains('~') && it.contains(&short))
            && rows.any(|it| it.contains(&long))
    });
}

#[test]
fn top_attaches_by_itself_and_shows_a_deadlock_and_hostile_names_without_color() {
    let lab = lab!("tmux");
    let (mut stuck, mut io) =
        (lab.start(&lab.compile("tangle", &["-g"])), lab.start(&lab.compile("io", &[])));
    refuses(&mut lab.waitscope(&["top"]), "top needs a terminal");
    stuck.step("cycle 2");
    let terminal = Terminal::new(
        &lab,
        &format!("export NO_COLOR=1; waitscope top --pid {},{}", stuck.pid(), io.pid()),
    );
    terminal.shows("DEADLOCK of 2 threads");
    assert!(!terminal.has_color());
    io.step("hostile_names");
    let port = io.step("tcp");
    for (key, text) in [
        ("2", r"=a\x1b[31m\n\xff"),
        ("4", r"\x1b]0;x\x07"),
        ("5", &format!("tcp 127.0.0.1:{port}")),
        ("6", "DEADLOCK: behind"),
    ] {
        terminal.keys(&[key]);
        terminal.shows(text);
    }
    let socket = std::fs::read_dir(lab.path("sockets")).unwrap().next().unwrap().unwrap().path();
    let pid = socket.file_stem().unwrap().to_str().unwrap().parse().unwrap();
    nix::sys::signal::kill(Pid::from_raw(pid), nix::sys::signal::SIGTERM).unwrap();
    terminal.assert_restored();
    assert!(!socket.exists());
}

#[test]
fn top_computes_no_rate_over_a_short_span_whatever_keys_are_pressed() {
    let lab = lab!("tmux");
    let puppet = lab.start(&lab.compile("io", &[]));
    // Its own agent is new, so even the first frame could have a short span.
    let terminal = Terminal::new(&lab, &format!("waitscope top --pid {}", puppet.pid()));
    let span = |screen: &str| {
        let (_, span) = screen.lines().last()?.split_once("Rates over ")?;
        Some(span.trim().to_owned())
    };
    for key in ["1", "t", "t", "2", "1", "4", "4", "1"].repeat(4) {
        // Two captures that agree are not from the middle of a frame.
        let screen = terminal.until("a span", |screen| {
            span(screen).is_some() && span(screen) == span(&terminal.screen())
        });
        let span = span(&screen).unwrap();
        let (number, unit) = span.split_once(' ').unwrap();
        let is_long =
            ["s", "min"].contains(&unit) || unit == "ms" && number.parse::<f64>().unwrap() >= 900.0;
        assert!(is_long, "rates over {span}");
        terminal.keys(&[key]);
    }
    terminal.keys(&["q"]);
    terminal.assert_restored();
}

#[test]
fn top_takes_a_key_that_comes_with_a_resize() {
    let lab = lab!("tmux");
    let (_puppet, _agent) = lab.trace("io", &[]);
    let line = format!("sh -c 'echo $$ > pid; exec {} top'", binary().display());
    let terminal = Terminal::new(&lab, &line);
    terminal.shows("Instruments");
    terminal.keys(&["2"]);
    terminal.shows("io (");
    let pid = std::fs::read_to_string(lab.path("pid")).unwrap();
    let mut threads = std::fs::read_dir(format!("/proc/{}/task", pid.trim())).unwrap().flatten();
    let reader = threads.find(|it| std::fs::read(it.path().join("comm")).unwrap() == b"keys\n");
    let reader = Pid::from_raw(reader.unwrap().file_name().to_str().unwrap().parse().unwrap());

    // With only its reader held, both are pending when that next looks, and the resize is first.
    ptrace::seize(reader, ptrace::Options::empty()).unwrap();
    ptrace::interrupt(reader).unwrap();
    waitpid(reader, Some(WaitPidFlag::__WALL)).unwrap();
    terminal.tmux(&["resize-window", "-x", "100", "-y", "30"]);
    terminal.fills(30);
    terminal.keys(&["q"]);
    std::thread::sleep(Duration::from_millis(200));
    ptrace::detach(reader, None).unwrap();
    terminal.assert_restored();
}

#[test]
fn nothing_outlives_its_terminal() {
    let lab = lab!("tmux");
    let (puppet, _agent) = lab.trace("io", &[]);
    let attaching = format!("top --pid {}", puppet.pid());
    for (command, ready) in
        [("top", "Instruments"), (&attaching, "Instruments"), ("query", "waitscope> ")]
    {
        // In a session of its own it gets no SIGHUP.
        for launcher in ["", "setsid -w"] {
            let line =
                format!("{launcher} sh -c 'echo $$ > pid; exec {} {command}'", binary().display());
            let terminal = Terminal::new(&lab, &line);
            terminal.shows(ready);
            let stat =
                format!("/proc/{}/stat", std::fs::read_to_string(lab.path("pid")).unwrap().trim());
            drop(terminal);
            eventually(&line, || {
                !std::fs::read_to_string(&stat).is_ok_and(|it| !it.contains(") Z "))
            });
            assert_eq!(std::fs::read_dir(lab.path("sockets")).unwrap().count(), 1, "{line}");
            // The next terminal must not find this one's server, which may still be leaving.
            let _ = std::fs::remove_file(lab.path("tmux"));
        }
    }
}

#[test]
fn the_prompt_completes_names_and_remembers() {
    let lab = lab!("tmux");
    let (_puppet, _agent) = lab.trace("io", &[]);
    let terminal = Terminal::new(&lab, "waitscope query");
    terminal.shows("waitscope> ");
    terminal.keys(&["select 6 * 7 from processe", "Tab", " where total_t", "Tab", "\\;", "Enter"]);
    assert!(terminal.shows(" 42 |").contains("from processes where TOTAL_THREADS;"));
    terminal.keys(&["C-d"]);
    terminal.shows("\n$ ");
    terminal.keys(&["clear; waitscope query", "Enter"]);
    terminal
        .until("a new prompt", |screen| screen.contains("waitscope> ") && !screen.contains("42 |"));
    terminal.keys(&["Up"]);
    terminal.shows("select 6 * 7");
}

#[test]
fn a_duration_shows_its_progress_and_leaves_no_trace_of_it() {
    let lab = lab!("tmux");
    let puppet = lab.start(&lab.compile("io", &[]));
    let terminal =
        Terminal::new(&lab, &format!("waitscope agent --pid {} --duration 3s", puppet.pid()));
    terminal.shows_line(&["#.", "s of 3 s", "events"]);
    assert!(!terminal.shows("Nothing was lost").contains("s of 3 s"));
}
