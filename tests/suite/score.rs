//! The scorecard: planted causes in `tests/cases`, and whether `why` names them.

use std::{
    collections::BTreeMap,
    env, fs,
    os::unix::{fs::PermissionsExt as _, process::CommandExt as _},
    path::Path,
    process::Command,
};

use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use serde::Deserialize;
use tempfile::TempDir;

use crate::harness::{Lab, announce, binary, succeed, workspace};

#[derive(Deserialize)]
struct Scorecard {
    programs: BTreeMap<String, String>,
    case: Vec<Case>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Case {
    name: String,
    needs: Vec<String>,
    script: String,
    causes: Vec<String>,
    says: Vec<String>,
    also: Vec<String>,
    quick: bool,

    light: Option<bool>,
}

#[derive(Deserialize)]
#[serde(rename_all = "UPPERCASE")]
struct Finding {
    cause: String,
    summary: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    Found,
    Missed,
    Wrong,
}

impl Case {
    fn judge(&self, findings: &[Finding]) -> Verdict {
        let first = findings.get(..self.causes.len()).unwrap_or_default();
        let is_true =
            |it: &Finding| self.causes.contains(&it.cause) || self.also.contains(&it.cause);
        let is_first = |cause: &String| first.iter().any(|it| it.cause == *cause);
        let is_said = |choices: &String| {
            choices.split(" | ").any(|words| first.iter().any(|it| it.summary.contains(words)))
        };
        match (
            findings.iter().all(is_true),
            self.causes.iter().all(is_first) && self.says.iter().all(is_said),
        ) {
            (false, _) => Verdict::Wrong,
            (true, false) => Verdict::Missed,
            (true, true) => Verdict::Found,
        }
    }
}

/// Not in /tmp, which may be in memory: syncs and page faults need a disk.
fn scratch() -> TempDir {
    let directory = TempDir::new_in("/var/tmp").unwrap();
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o755)).unwrap();
    directory
}

fn shell(lab: &Lab, directory: &Path, script: &str) -> Command {
    let mut command = lab.command("timeout");
    command.args(["--foreground", "120", "sh", "-ec", script]).current_dir(directory);
    command.env("CASES", workspace().join("tests/cases")).env("WAITSCOPE", binary());
    command
}

fn run(lab: &Lab, programs: &Path, case: &Case, options: &str) -> Vec<Finding> {
    let directory = scratch();
    let script = format!("PATH=$PROGRAMS:$PATH; . $CASES/prelude.sh\n{}", case.script);
    let mut command = shell(lab, directory.path(), &script);
    let mut script =
        command.env("PROGRAMS", programs).env("OPTIONS", options).process_group(0).spawn().unwrap();
    let status = script.wait().unwrap();
    let _ = killpg(Pid::from_raw(script.id() as i32), Signal::SIGKILL);
    assert!(status.success(), "the script of '{}' failed", case.name);
    let output = fs::read_to_string(directory.path().join("findings.json")).unwrap();
    serde_json::from_str(&output).unwrap()
}

fn score(lab: &Lab, is_chosen: impl Fn(&Case) -> bool, options: &str) {
    let text = fs::read_to_string(workspace().join("tests/cases/cases.toml")).unwrap();
    let (card, programs): (Scorecard, _) = (toml::from_str(&text).unwrap(), scratch());
    let (mut counts, mut failures) = (BTreeMap::<_, usize>::new(), Vec::new());
    for case in card.case.iter().filter(|it| is_chosen(it)) {
        if let Some(tool) = case
            .needs
            .iter()
            .find(|it| lab.command("which").arg(it).output().unwrap().stdout.is_empty())
        {
            announce(&format!("SKIPPED '{}': it needs {tool}", case.name));
            continue;
        }
        for (file, build) in &card.programs {
            if case.script.contains(file.trim_end_matches(".class"))
                && !programs.path().join(file).exists()
            {
                succeed(&mut shell(lab, programs.path(), build));
            }
        }
        let findings = run(lab, programs.path(), case, options);
        let verdict = case.judge(&findings);
        *counts.entry(verdict).or_default() += 1;
        println!("{:<7}{}", format!("{verdict:?}").to_lowercase(), case.name);
        findings.iter().for_each(|it| println!("         {}: {}", it.cause, it.summary));
        let may_miss = options.contains("--light") && case.light == Some(false);
        if verdict > if may_miss { Verdict::Missed } else { Verdict::Found } {
            failures.push(&case.name);
        }
    }
    let count = |verdict| counts.get(&verdict).unwrap_or(&0);
    println!(
        "\n{} found, {} missed, {} wrong",
        count(Verdict::Found),
        count(Verdict::Missed),
        count(Verdict::Wrong)
    );
    assert!(!counts.is_empty(), "no case has that name");
    assert!(failures.is_empty(), "worse than they should be: {failures:#?}");
}

#[test]
fn the_quick_cases_are_named() {
    let lab = lab!("cc", "c++", "rustc", "python3", "sqlite3", "xz");
    score(&lab, |case| case.quick, "");
}

#[test]
#[ignore = "run by `cargo xtask score`"]
fn all_cases() {
    let (lab, [filter, options]) =
        (lab!(), ["SCORE_FILTER", "SCORE_OPTIONS"].map(|it| env::var(it).unwrap_or_default()));
    score(&lab, |case| filter.split('|').any(|part| case.name.contains(part)), &options);
}
