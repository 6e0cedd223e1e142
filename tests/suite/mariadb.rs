//! A real server: as a target, and as the reference for our columns.

mod differential;

use std::{
    collections::BTreeMap,
    process::{Command, Stdio},
};

use nix::sys::signal::Signal;

use crate::harness::{Lab, Running, eventually, succeed};

struct Server<'a> {
    lab: &'a Lab,
    process: Running,
}

impl<'a> Server<'a> {
    fn start(lab: &'a Lab, options: &[&str]) -> Self {
        let common =
            ["--no-defaults", "--user=root", &format!("--datadir={}", lab.path("datadir"))];
        succeed(
            lab.command("mariadb-install-db")
                .args(common)
                .arg("--auth-root-authentication-method=normal"),
        );
        let mut command = lab.command("mariadbd");
        command
            .args(common)
            .args(["--skip-networking", &format!("--socket={}", lab.path("db.sock"))]);
        let server = Self {
            lab,
            process: Running(command.args(options).stderr(Stdio::null()).spawn().unwrap()),
        };
        eventually("MariaDB answers", || {
            server.client("SELECT 1").output().unwrap().status.success()
        });
        server
    }

    fn client(&self, sql: &str) -> Command {
        let mut command = self.lab.command("mariadb");
        command.args(["--no-defaults", "--socket=db.sock", "--user=root", "-BNe", sql]);
        command
    }

    fn status(&self, name: &str) -> i64 {
        let row = succeed(&mut self.client(&format!("SHOW GLOBAL STATUS LIKE '{name}'")));
        row.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    fn sysbench(&self, arguments: &[&str]) -> String {
        let mut command = self.lab.command("sysbench");
        command.args([
            "oltp_read_write",
            "--mysql-socket=db.sock",
            "--mysql-user=root",
            "--mysql-db=test",
        ]);
        succeed(command.args(["--tables=2", "--table-size=10000"]).args(arguments))
    }
}

#[test]
fn a_server_under_load_gives_a_sound_report_and_is_unharmed() {
    let lab = lab!("mariadbd", "sysbench");
    let mut server = Server::start(&lab, &[]);
    server.sysbench(&["prepare"]);
    let mut agent = lab.attach(server.process.0.id(), &["--set=ring_buffer_size=64M"]);
    let before = server.status("Bytes_sent");
    server.sysbench(&["--threads=8", "--time=3", "run"]);
    let by_its_own_count = server.status("Bytes_sent") - before;

    assert_eq!(agent.lost("%"), 0);
    let ours = agent.number("SELECT SUM_NUMBER_OF_BYTES_WRITE FROM socket_summary_by_event_name WHERE EVENT_NAME LIKE '%unix'");
    // We also saw the answer to the second question.
    assert!(
        (0..1000).contains(&(ours - by_its_own_count)),
        "{ours} bytes against {by_its_own_count}"
    );
    assert!(
        agent.number(
            "SELECT COUNT_MISC FROM file_summary_by_instance WHERE FILE_NAME LIKE '%/ib_logfile0'"
        ) > 0
    );
    assert!(agent.count("wait/synch/cond/%") > 0);

    agent.process.signal(Signal::SIGTERM);
    let (code, report) = agent.process.finish();
    assert!(
        code == Some(0) && report.contains("ib_logfile0") && report.contains("db.sock"),
        "{report}"
    );
    assert!(report.lines().count() <= 55, "{report}");
    assert!(succeed(&mut server.client("CHECK TABLE test.sbtest1")).ends_with("OK\n"));
    server.process.signal(Signal::SIGTERM);
    assert_eq!(server.process.finish().0, Some(0));
}

#[test]
fn digests_of_its_queries_agree_with_the_servers_own() {
    let lab = lab!("mariadbd", "sysbench");
    let server = Server::start(
        &lab,
        &["--performance-schema", "--performance-schema-consumer-statements-digest=ON"],
    );
    server.sysbench(&["prepare"]);
    succeed(&mut server.client("TRUNCATE performance_schema.events_statements_summary_by_digest"));
    let instrument = "--instrument=statement/sql/query=mariadbd:mysql_parse,text=arg1";
    let agent = lab.attach(server.process.0.id(), &[instrument, "--set=ring_buffer_size=64M"]);
    let load = |threads| {
        server.sysbench(&[threads, "--time=0", "--events=300", "--db-ps-mode=disable", "run"])
    };
    // One client, because the server's digest counters can lose updates that race.
    load("--threads=1");

    // The two spell a digest differently, but agree on its letters.
    let key = |text: &str| {
        text.to_uppercase()
            .replace("DISTINCTROW", "DISTINCT")
            .replace(|c: char| !c.is_alphanumeric(), "")
    };
    let sql = "SELECT DIGEST_TEXT, COUNT_STAR FROM performance_schema.events_statements_summary_by_digest \
        WHERE DIGEST_TEXT LIKE '%sbtest%' OR DIGEST_TEXT LIKE 'COMMIT%'";
    let rows = agent.rows(sql);
    let ours: BTreeMap<_, _> = rows
        .as_array()
        .unwrap()
        .iter()
        .map(|row| (key(row[0].as_str().unwrap()), row[1].to_string()))
        .collect();
    let theirs = succeed(&mut server.client(sql));
    let theirs = theirs
        .lines()
        .filter_map(|line| line.split_once('\t'))
        .map(|(text, count)| (key(text), count.to_owned()));
    assert_eq!(ours, theirs.collect());
    assert_eq!((ours.len(), agent.lost("%")), (19, 0));

    // Its status counters are kept for each thread, and so are exact with many.
    agent.execute("TRUNCATE events_statements_summary_by_digest");
    let before = server.status("Com_select");
    load("--threads=4");
    let selects = "SELECT sum(COUNT_STAR) FROM events_statements_summary_by_digest WHERE DIGEST_TEXT LIKE 'SELECT%'";
    assert_eq!(agent.number(selects), server.status("Com_select") - before);

    // The queries of the manual's example.
    let page =
        std::fs::read_to_string(crate::harness::workspace().join("docs/functions.md")).unwrap();
    let answers: Vec<_> =
        crate::manual::blocks(&page, "sql").into_iter().map(|sql| agent.execute(sql)).collect();
    assert!(answers[0].contains("COMMIT") && answers[1].contains("ib_logfile0"), "{answers:?}");
}

/// Ours come after MariaDB's. A table that is not listed has none.
#[rustfmt::skip]
const APPENDED: &[(&str, &str)] = &[
    ("setup_instruments", "DOCUMENTATION"),
    ("threads", "PID THREAD_NAME ENDED"),
    ("events_waits_current", EVENT),
    ("events_waits_history", EVENT),
    ("events_waits_history_long", EVENT),
    ("events_waits_summary_global_by_event_name", QUANTILES),
    ("events_stages_summary_global_by_event_name", QUANTILES),
    ("events_statements_summary_global_by_event_name", QUANTILES),
    ("events_stages_current", CALL),
    ("events_stages_history", CALL),
    ("events_stages_history_long", CALL),
    ("events_statements_current", CALL),
    ("events_statements_history", CALL),
    ("events_statements_history_long", CALL),
    ("events_waits_summary_by_instance", "PID OBJECT_NAME SOURCE COUNT_CONTENDED COUNT_HOLD SUM_TIMER_HOLD MAX_TIMER_HOLD HOLD_SOURCE"),
    ("mutex_instances", "PID ENDED"),
    ("rwlock_instances", "PID ENDED"),
    ("cond_instances", "PID ENDED"),
    ("file_instances", "OBJECT_INSTANCE_BEGIN ENDED"),
    ("socket_instances", "PID LOCAL_IP LOCAL_PORT PATH ENDED"),
    ("file_summary_by_instance", "SOURCE"),
    ("socket_summary_by_instance", "OBJECT_NAME SOURCE"),
    ("prepared_statements_instances", "OWNER_CONNECTION_ID"),
    ("table_handles", "PID"),
    ("metadata_locks", "PID EVENT_NAME"),
];
const QUANTILES: &str = "QUANTILE_50 QUANTILE_95 QUANTILE_99 QUANTILE_999";
const CALL: &str = "PID THREAD_OS_ID TIMER_ELAPSED";
const EVENT: &str = "PID THREAD_OS_ID TIMER_ELAPSED RESULT BLOCKING_THREAD_ID TIMER_BLOCKED KERNEL_FUNCTION RUNTIME_EVENT_NAME PURPOSE";

/// These come last, in every table whose name begins so.
#[rustfmt::skip]
const APPENDED_BY_PREFIX: &[(&str, &str)] = &[
    ("events_waits_summary_", BLOCKED),
    ("events_waits_summary_by_instance", "LOCK_NAME"),
    ("socket_summary_", BLOCKED),
    ("file_summary_", BLOCKED),
    ("file_summary_", "COUNT_SYNC SUM_TIMER_SYNC MIN_TIMER_SYNC AVG_TIMER_SYNC MAX_TIMER_SYNC"),
];
const BLOCKED: &str = "COUNT_BLOCKED SUM_TIMER_BLOCKED";

/// MariaDB has these, and MySQL does not.
const MARIADB_ONLY: &[(&str, &str)] = &[(
    "table_lock_waits_summary_by_table",
    "COUNT_WRITE_DELAYED SUM_TIMER_WRITE_DELAYED MIN_TIMER_WRITE_DELAYED AVG_TIMER_WRITE_DELAYED MAX_TIMER_WRITE_DELAYED",
)];

#[test]
fn our_columns_are_mariadbs_in_its_order() {
    let lab = lab!("mariadbd");
    let server = Server::start(&lab, &["--performance-schema"]);
    let (_, tables) = lab.run(&[], &["true"]);
    let mut shared = 0;
    for row in tables.rows("SHOW TABLES").as_array().unwrap() {
        let table = row[0].as_str().unwrap();
        let theirs = succeed(&mut server.client(&format!(
            "SELECT COLUMN_NAME FROM information_schema.COLUMNS WHERE TABLE_NAME = '{table}' \
             AND TABLE_SCHEMA IN ('performance_schema', 'sys') ORDER BY ORDINAL_POSITION"
        )));
        // Ours is MySQL 8's table. MariaDB has only the view of that name in sys.
        if theirs.is_empty() || table == "processlist" {
            continue;
        }
        let listed = |list: &'static [(&str, &str)]| {
            list.iter()
                .filter(move |(name, _)| *name == table)
                .flat_map(|(_, columns)| columns.split(' '))
        };
        let theirs =
            theirs.lines().filter(|column| !listed(MARIADB_ONLY).any(|only| only == *column));
        let last = APPENDED_BY_PREFIX.iter().filter(|(prefix, _)| table.starts_with(prefix));
        let appended = listed(APPENDED).chain(last.flat_map(|(_, columns)| columns.split(' ')));
        let expected: Vec<_> = theirs.chain(appended.map(|it| -> &str { it })).collect();
        let described = tables.rows(&format!("DESCRIBE `{table}`"));
        let ours: Vec<_> =
            described.as_array().unwrap().iter().map(|row| row[0].as_str().unwrap()).collect();
        assert_eq!(ours, expected, "{table}");
        shared += 1;
    }
    assert_eq!(shared, 91);
}
