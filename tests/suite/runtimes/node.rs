//! Node.js: its threads' roles, and the names in its perf map.

use super::first_finding;

#[test]
fn a_perf_map_names_the_busy_function_and_the_pool_has_its_role() {
    let lab = lab!("node");
    let script = "require('fs').stat('/', function render() { \
        for (let until = Date.now() + 900, sum = 0; Date.now() < until; ) for (let i = 0; i < 1e6; i++) sum ^= i; \
        setTimeout(() => require('fs').unlinkSync(`/tmp/perf-${process.pid}.map`), 600) })";
    std::fs::write(lab.path("app.js"), script).unwrap();
    let (_, tables) = lab.run(&["--light"], &["node", "--perf-basic-prof", "app.js"]);
    let finding = first_finding(&tables);
    assert!(
        finding.contains("cpu: The main thread of node")
            && finding.contains("in render (app.js:1)"),
        "{finding}"
    );
    assert_rows!(tables, "SELECT count(*) FROM threads WHERE THREAD_NAME = 'libuv-worker'", [[4]]);
}
