//! The programs in `tests/programs`.

use std::{
    fs,
    io::{BufRead as _, BufReader, Write as _},
    path::PathBuf,
    process::{ChildStdout, Command, Stdio},
};

use nix::libc::{SYS_read, SYS_readv};

use super::{Agent, Lab, Running, eventually, workspace};

pub fn source(file: &str) -> PathBuf {
    workspace().join("tests/programs").join(file)
}

/// `file:line` of the comment `site: NAME`.
pub fn site(file: &str, name: &str) -> String {
    let marked = |line: &str| line.trim_end_matches(" */").ends_with(&format!("site: {name}"));
    let line = fs::read_to_string(source(file)).unwrap().lines().position(marked).expect(name);
    format!("{file}:{}", line + 1)
}

pub struct Puppet {
    pub process: Running,
    replies: BufReader<ChildStdout>,
}

impl Lab {
    /// Builds `NAME.c`, and gives the program's path.
    pub fn compile(&self, name: &str, flags: &[&str]) -> String {
        self.compile_with("cc", name, flags)
    }

    pub fn compile_with(&self, compiler: &str, name: &str, flags: &[&str]) -> String {
        let mut cc = self.command(compiler);
        self.build(
            cc.args(["-O1", "-pthread", "-o", name]).args(flags).arg(source(&format!("{name}.c"))),
            name,
        );
        self.path(name)
    }

    pub fn start(&self, program: &str) -> Puppet {
        let puppet = self.start_within(&mut self.command(program));
        puppet.await_idle();
        puppet
    }

    /// For a puppet that is a child of the command.
    pub fn start_within(&self, command: &mut Command) -> Puppet {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut puppet = Puppet {
            replies: BufReader::new(child.stdout.take().unwrap()),
            process: Running(child),
        };
        puppet.reply();
        puppet
    }

    /// A puppet with an agent attached.
    pub fn trace(&self, name: &str, options: &[&str]) -> (Puppet, Agent<'_>) {
        let puppet = self.start(&self.compile(name, &["-g"]));
        let agent = self.attach(puppet.pid(), options);
        (puppet, agent)
    }
}

impl Puppet {
    pub fn pid(&self) -> u32 {
        self.process.0.id()
    }

    /// Returns when the step is over, and the puppet is waiting for the next.
    pub fn step(&mut self, line: &str) -> i64 {
        let reply = self.tell(line);
        self.await_idle();
        reply
    }

    pub fn tell(&mut self, line: &str) -> i64 {
        self.process.0.stdin.as_ref().unwrap().write_all(format!("{line}\n").as_bytes()).unwrap();
        self.reply()
    }

    /// For a step whose child replies first.
    pub fn run_child(&mut self, line: &str) {
        self.tell(line);
        self.reply();
    }

    /// The puppet's pid, if it is the only child of the command.
    pub fn child(&self) -> u32 {
        self.process.of_threads("children").concat().trim().parse().unwrap()
    }

    pub fn reply(&mut self) -> i64 {
        let mut line = String::new();
        self.replies.read_line(&mut line).unwrap();
        line.trim().parse().expect("the puppet has died")
    }

    fn await_idle(&self) {
        let call = format!("/proc/{}/syscall", self.pid());
        // musl reads with readv.
        let reads = |call: String| {
            [SYS_read, SYS_readv].iter().any(|it| call.starts_with(&format!("{it} 0x0 ")))
        };
        eventually("the puppet reads", || reads(fs::read_to_string(&call).unwrap()));
    }

    /// Ends its input, and asserts that it exits well.
    pub fn dismiss(&mut self) {
        drop(self.process.0.stdin.take());
        assert_eq!(self.process.finish().0, Some(0));
    }
}
