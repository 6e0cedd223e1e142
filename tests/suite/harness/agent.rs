//! A running agent, and queries to it or to a snapshot.

use std::{
    ops::Deref,
    path::Path,
    process::{Command, Stdio},
};

use nix::sys::signal::Signal;
use serde_json::{Map, Value};

use super::{Lab, Running, eventually, succeed};

pub struct Tables<'a> {
    lab: &'a Lab,
    source: Vec<String>,
}

impl Tables<'_> {
    /// A reading command, aimed at these tables.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.lab.waitscope(arguments);
        command.args(&self.source);
        command
    }

    pub fn print(&self, arguments: &[&str]) -> String {
        succeed(&mut self.command(arguments))
    }

    pub fn folded_samples(&self) -> String {
        self.print(&["flame", "--format=folded", "--view=on-cpu"])
    }

    /// Of the CPU samples, those whose folded stack is `wanted`.
    pub fn share_of_samples(&self, wanted: impl Fn(&str) -> bool) -> f64 {
        let stacks = self.folded_samples();
        let count = |line: &str| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap();
        let all: f64 = stacks.lines().map(count).sum();
        stacks.lines().filter(|it| wanted(it)).map(count).sum::<f64>() / all
    }

    pub fn execute(&self, sql: &str) -> String {
        self.print(&["query", sql])
    }

    /// `to` is `YES` or `NO`.
    pub fn switch_instrumentation(&self, to: &str) {
        self.execute(&format!(
            "UPDATE setup_consumers SET ENABLED = '{to}' WHERE NAME = 'global_instrumentation'"
        ));
    }

    /// An array of rows, each an array of cells.
    pub fn rows(&self, sql: &str) -> Value {
        let rows: Vec<Map<String, Value>> =
            serde_json::from_str(&self.print(&["query", "--format=json", sql])).unwrap();
        rows.into_iter().map(|row| row.into_values().collect::<Value>()).collect()
    }

    #[track_caller]
    pub fn number(&self, sql: &str) -> i64 {
        let rows = self.rows(sql);
        rows[0][0].as_i64().unwrap_or_else(|| panic!("{sql} gave {rows}"))
    }

    /// The waits of the instruments that match.
    pub fn count(&self, pattern: &str) -> i64 {
        self.number(&format!(
            "SELECT coalesce(sum(COUNT_STAR), 0) FROM events_waits_summary_global_by_event_name \
             WHERE EVENT_NAME LIKE '{pattern}'"
        ))
    }

    pub fn lost(&self, counter: &str) -> i64 {
        self.number(&format!(
            "SELECT sum(VARIABLE_VALUE) FROM global_status WHERE VARIABLE_NAME LIKE 'Performance_schema_{counter}_lost'"
        ))
    }

    pub fn variable(&self, name: &str) -> String {
        let value = &self.rows(&format!("SHOW VARIABLES LIKE '{name}'"))[0][1];
        value.as_str().map_or_else(|| value.to_string(), str::to_owned)
    }

    pub fn memory(&self, instrument: &str) -> i64 {
        self.number(&format!(
            "SELECT sum(CURRENT_NUMBER_OF_BYTES_USED) FROM memory_summary_global_by_event_name \
             WHERE EVENT_NAME LIKE 'memory/performance_schema/{instrument}'"
        ))
    }
}

pub struct Agent<'a> {
    tables: Tables<'a>,
    pub process: Running,
    pub socket: String,
}

impl Agent<'_> {
    pub fn while_stopped(&self, work: impl FnOnce()) {
        self.process.signal(Signal::SIGSTOP);
        eventually("it stops", || {
            self.process.of_threads("stat").iter().all(|it| it.contains(") T "))
        });
        work();
        self.process.signal(Signal::SIGCONT);
    }
}

impl<'a> Deref for Agent<'a> {
    type Target = Tables<'a>;

    fn deref(&self) -> &Tables<'a> {
        &self.tables
    }
}

impl Lab {
    pub fn snapshot(&self, name: &str) -> Tables<'_> {
        Tables { lab: self, source: vec!["--snapshot".to_owned(), self.path(name)] }
    }

    /// `window` are the options `--since` and `--until`.
    pub fn history(&self, name: &str, window: &[String]) -> Tables<'_> {
        Tables { lab: self, source: [&["--history".to_owned(), self.path(name)], window].concat() }
    }

    pub fn attach(&self, pid: u32, options: &[&str]) -> Agent<'_> {
        self.agent(&[&["--pid", &pid.to_string()], options].concat())
    }

    pub fn agent(&self, options: &[&str]) -> Agent<'_> {
        self.await_agent(self.waitscope(&["agent"]).args(options))
    }

    pub fn tables_at(&self, socket: &str) -> Tables<'_> {
        Tables { lab: self, source: vec!["--socket".to_owned(), socket.to_owned()] }
    }

    pub fn await_agent(&self, command: &mut Command) -> Agent<'_> {
        let mut process =
            Running(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
        let socket = self.path(&format!("sockets/{}.sock", process.0.id()));
        eventually("the agent listens", || {
            if process.0.try_wait().unwrap().is_some() {
                panic!("{}", std::io::read_to_string(process.0.stderr.take().unwrap()).unwrap());
            }
            Path::new(&socket).exists()
        });
        Agent { tables: self.tables_at(&socket), process, socket }
    }
}
