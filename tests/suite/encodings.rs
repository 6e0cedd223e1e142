//! A uprobe changes no result, whatever instruction its function begins with.

use serde_json::{Value, json};

use crate::harness::{arch::UNSAFE_ENTRIES, refuses, succeed, text};

#[test]
fn every_class_of_encoding_gives_the_same_result_traced_and_is_counted() {
    let lab = lab!();
    let program = lab.compile("encodings", &[]);
    let untraced = succeed(&mut lab.command(&program));
    let mut names: Vec<_> = untraced.lines().map(|it| it.split(' ').next().unwrap()).collect();
    let options: Vec<_> =
        names.iter().map(|it| format!("--instrument=stage/{it}=encodings:{it}")).collect();

    let (output, tables) =
        lab.run(&options.iter().map(String::as_str).collect::<Vec<_>>(), &[&program]);
    assert_eq!(text(&output.stdout), untraced);
    names.sort_unstable();
    assert_eq!(
        tables.rows("SELECT substr(EVENT_NAME, 7), TIMER_WAIT IS NOT NULL FROM events_stages_history_long ORDER BY 1"),
        names.iter().map(|name| json!([name, 1])).collect::<Value>()
    );
    assert_rows!(tables, "SELECT * FROM probe_gaps", []);
}

#[test]
fn a_function_with_no_safe_place_is_refused_by_name() {
    let lab = lab!();
    let program = lab.compile("encodings", &[]);
    for (function, first) in UNSAFE_ENTRIES {
        let name = function.split(',').next().unwrap();
        let cause = &format!("{name} cannot be probed: it begins with `{first}`");
        let option = format!("--instrument=wait/x=encodings:{function}");
        refuses(&mut lab.waitscope(&["run", &option, &program]), cause);
    }
}
