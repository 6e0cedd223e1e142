//! Locks on the heap in C++ and Rust, and what their libraries' bare futexes are for.

use std::{env, fs};

use crate::harness::{MODES, Tables, site, source};

#[track_caller]
fn assert_purposes(tables: &Tables<'_>, file: &str, sites: &[(&str, &str)]) {
    for (name, purpose) in sites {
        let sql = format!(
            "SELECT PURPOSE FROM runtime_waits_summary_by_source WHERE SOURCE = '{}' \
             ORDER BY SUM_TIMER_WAIT DESC LIMIT 1",
            site(file, name)
        );
        assert_rows!(tables, sql, [[purpose]]);
    }
}

fn names_in(table: &str) -> String {
    format!(
        "SELECT DISTINCT LOCK_NAME FROM {table} WHERE LOCK_NAME IS NOT NULL AND SUM_TIMER_WAIT > 1e10"
    )
}

#[test]
fn in_cpp() {
    let lab = lab!("c++");
    for (flags, options, names) in [
        (["-O2", "-g"], MODES[0], ["Account::mu", "Account::rw", "in audit", "shard::lock"]),
        (["-O0", "-g"], MODES[1], ["Account::mu", "Account::rw", "in audit", "shard::lock"]),
        (["-O2", "-g0"], MODES[1], ["in audit", "in count", "in deposit", "in rebuild"]),
    ] {
        let mut compiler = lab.command("c++");
        compiler.args(["-std=c++17", "-pthread", "-o", "heap"]).args(flags).arg(source("heap.cpp"));
        lab.build(compiler.args(["-labsl_synchronization", "-labsl_time"]), "heap");
        let (_, tables) = lab.run(options, &["./heap"]);
        // Abseil may also wait on its own spin lock at that line, which leaves the native row no one name.
        let [native, runtime] =
            ["events_waits_summary_by_source", "runtime_waits_summary_by_source"].map(names_in);
        assert_rows!(tables, format!("{native} UNION {runtime} ORDER BY 1"), names.map(|it| [it]));
        if flags[1] == "-g" {
            assert_purposes(
                &tables,
                "heap.cpp",
                &[
                    ("abseil mutex", "lock"),
                    ("abseil condition", "condition"),
                    ("future", "future"),
                ],
            );
        }
    }
}

#[test]
fn in_rust() {
    let lab = lab!("rustc");
    // This suite depends on parking_lot, so it lies beside it.
    let libraries = env::current_exe().unwrap().with_file_name("");
    let all = fs::read_dir(&libraries)
        .unwrap()
        .flatten()
        .map(|it| it.path().to_string_lossy().into_owned());
    let lot = all
        .filter(|it| it.contains("/libparking_lot-") && it.ends_with(".rlib"))
        .max_by_key(|it| fs::metadata(it).unwrap().modified().unwrap());
    let lot = [
        "--cfg=lot".to_owned(),
        format!("--extern=parking_lot={}", lot.unwrap()),
        format!("-L{}", libraries.display()),
    ];
    for (flags, name, condition) in
        [(&[][..], "Till::drawer", "condition"), (&lot, "in heap::ring_up", "queued condition")]
    {
        let mut compiler = lab.command("rustc");
        lab.build(
            compiler.args(["--edition=2024", "-O", "-g"]).args(flags).arg(source("heap.rs")),
            "heap",
        );
        let (_, tables) = lab.run(&[], &["./heap"]);
        assert_rows!(tables, names_in("events_waits_summary_by_source"), [[name]]);
        assert_purposes(
            &tables,
            "heap.rs",
            &[("lock", "lock"), (condition, "condition"), ("channel", "channel"), ("idle", "idle")],
        );
    }
}
