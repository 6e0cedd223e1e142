//! The examples in `--help`, the man page, and shell completions.

use anyhow::Result;
use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

use super::output;

/// Each begins with its command. The first of each is on the front page too.
const EXAMPLES: &[&str] = &[
    "why 4242",
    "why postgres --duration 30s",
    "why -- make -j2",
    "why --snapshot run.db --format json",
    "why --history /var/lib/waitscope/history --since 03:15 --until 03:20",
    "run -- ./server --port 8080",
    "run --uprobes mutex --save run.db -- ./server",
    "agent --pid 4242 --duration 10s",
    "agent --cgroup /system.slice/nginx.service --metrics-listen 9700",
    "agent --unit postgresql --light",
    "agent --all --disable 'wait/idle/*' --read-group adm",
    "agent --unit mariadb --light --record /var/lib/waitscope/history",
    "top --pid 4242",
    "top",
    "show events_waits_current",
    "show events_waits_summary_by_source --like '*mutex*' --limit 5",
    "query 'SELECT * FROM sys.waits_global_by_latency'",
    "query --snapshot run.db --format csv < questions.sql",
    "setup --disable 'wait/io/%'",
    "setup --dump > saved.toml",
    "report --snapshot run.db",
    "report --history /var/lib/waitscope/history --since 10m --html slow.html",
    "flame -o flame.svg",
    "flame --idle --format folded",
    "export --trace trace.json",
    "export --pprof waits.pb.gz",
    "diff before.db after.db",
    "diff before.db after.db --by source --limit 10",
    "diff --history /var/lib/waitscope/history 02:00..02:10 03:15..03:20",
    "save slow-tuesday.db",
    "doctor",
    "completions bash > /etc/bash_completion.d/waitscope",
    "man | man -l -",
];

fn help<'a>(examples: impl Iterator<Item = &'a &'a str>) -> String {
    examples.fold("Examples:".to_owned(), |text, example| format!("{text}\n  waitscope {example}"))
}

pub fn with_examples(mut program: Command) -> Command {
    let name = |example: &&'static str| example.split(' ').next().unwrap_or_default();
    let groups = || EXAMPLES.chunk_by(|a, b| name(a) == name(b));
    for group in groups() {
        program = program
            .mut_subcommand(name(&group[0]), |command| command.after_help(help(group.iter())));
    }
    program.after_help(help(groups().take(6).map(|group| &group[0])))
}

pub fn completions(mut program: Command, shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut program, "waitscope", &mut script);
    output::print(&String::from_utf8(script)?)
}

/// One page, with a section for each command.
pub fn man(program: Command) -> Result<()> {
    let mut program = program.disable_help_subcommand(true);
    program.build();
    let (mut page, whole) = (Vec::new(), Man::new(program.clone()));
    whole.render_title(&mut page)?;
    whole.render_name_section(&mut page)?;
    whole.render_synopsis_section(&mut page)?;
    whole.render_options_section(&mut page)?;
    let mut page = String::from_utf8(page)?;
    for command in program.get_subcommands().filter(|it| !it.is_hide_set()) {
        let (mut section, man) = (Vec::new(), Man::new(command.clone()));
        man.render_synopsis_section(&mut section)?;
        man.render_description_section(&mut section)?;
        man.render_options_section(&mut section)?;
        man.render_extra_section(&mut section)?;
        page += &format!(".SH \"WAITSCOPE {}\"\n", command.get_name().to_uppercase());
        // Its own headings only part its paragraphs.
        for line in String::from_utf8(section)?.lines() {
            page.extend([
                if line == ".SH EXTRA" {
                    ".PP\n.nf"
                } else if line.starts_with(".SH") {
                    ".PP"
                } else {
                    line
                },
                "\n",
            ]);
        }
        page += ".fi\n";
    }
    output::print(&(page + ".SH \"SEE ALSO\"\nThe manual, in /usr/share/doc/waitscope.\n"))
}
