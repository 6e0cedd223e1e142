//! `report --html`, in Chromium.

use std::fs;

use serde_json::{Value, json};

use crate::harness::succeed;

/// Works the page as a user would, and leaves what it saw as the page's only text.
const VISIT: &str = r##"<script>{
const all = (selector) => [...document.querySelectorAll(selector)];
const press = (element, key) => element.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
const [timeline, range] = ["timeline", "range"].map((id) => document.getElementById(id));
const isNarrowed = () => range.textContent.includes("about the whole");
const seen = { title: all("h1")[0].textContent, injected: all("main img, header img").length + (window.hit ?? 0) };
seen.parts = ["#findings li", "#timeline path", "#graph .edge", "#tables td", "#flame button"].map((it) => all(it).length > 0);
seen.finding = all("#findings li")[0].textContent;

const { left, width } = timeline.getBoundingClientRect();
for (const [type, share] of [["pointerdown", 0.3], ["pointermove", 0.6], ["pointerup", 0.6]])
  timeline.dispatchEvent(new PointerEvent(type, { clientX: left + share * width }));
seen.narrowed = [isNarrowed(), ...["Escape", "+"].map((key) => (press(timeline, key), isNarrowed()))];

const frames = () => all("#flame button");
const narrow = frames().find((it) => it.style.width !== "100%");
narrow.click();
seen.zoomed = [document.activeElement.textContent === narrow.textContent, document.activeElement.style.width];
press(document.activeElement, "Escape");
seen.root = document.activeElement.textContent;
press(document.activeElement, "ArrowDown");
seen.moved = document.activeElement === frames()[1];

const background = () => getComputedStyle(document.body).backgroundColor;
const first = background();
all("#theme")[0].click();
seen.themes = first !== background();
seen.requests = performance.getEntriesByType("resource").length;
document.body.textContent = `seen=${encodeURIComponent(JSON.stringify(seen))}=seen`;
}</script></body>"##;

fn percent_decoded(text: &str) -> Vec<u8> {
    let mut parts = text.split('%');
    let plain = parts.next().unwrap().bytes();
    let rest = parts.flat_map(|it| {
        std::iter::once(u8::from_str_radix(&it[..2], 16).unwrap()).chain(it[2..].bytes())
    });
    plain.chain(rest).collect()
}

#[test]
fn the_page_can_be_worked_by_pointer_and_keyboard_and_names_stay_text() {
    const NAME: &str = "<img src=x>";
    /// With the directory's slash, the journal's path closes a script.
    const DIRECTORY: &str = "<!--<script></script><img src=x onerror=hit=1>";
    let lab = lab!("chromium");
    fs::create_dir_all(lab.path(DIRECTORY)).unwrap();
    let mut cc = lab.command("cc");
    cc.args(["-O1", "-g", "-pthread", "-o", NAME]);
    lab.build(cc.arg(crate::harness::workspace().join("tests/cases/planted.c")), NAME);
    let mut run =
        lab.waitscope(&["run", "--record", &lab.path("h"), "--save", &lab.path("run.db")]);
    succeed(run.args(["--", &lab.path(NAME), "mutex", "3"]).current_dir(lab.path(DIRECTORY)));

    for tables in [lab.snapshot("run.db"), lab.history("h", &[])] {
        tables.print(&["report", "--html=page.html"]);
        let page = fs::read_to_string(lab.path("page.html")).unwrap();
        fs::write(lab.path("visit.html"), page.replace("</body>", VISIT)).unwrap();
        // No network, so the browser's own services reach nobody.
        let mut chromium = lab.command("unshare");
        chromium.args(["--net", "chromium", "--headless", "--no-sandbox", "--disable-gpu"]);
        chromium.env("HOME", lab.path("")).args(["--user-data-dir=profile", "--dump-dom"]);
        let dom = succeed(chromium.arg(format!("file://{}", lab.path("visit.html"))));
        let seen =
            dom.split_once("<body>seen=").and_then(|it| it.1.split_once("=seen")).expect(&dom);
        let mut seen: Value = serde_json::from_slice(&percent_decoded(seen.0)).unwrap();
        let [title, finding] = ["title", "finding"].map(|it| seen[it].take().to_string());
        assert!(title.contains(NAME), "{title}");
        assert!(finding.contains("Mutex ledger") && finding.contains(DIRECTORY), "{finding}");
        let expected = json!({
            "title": null, "injected": 0, "parts": [true, true, true, true, true], "finding": null,
            "narrowed": [true, false, true], "zoomed": [true, "100%"], "root": "all", "moved": true,
            "themes": true, "requests": 0,
        });
        assert_eq!(seen, expected);
    }
}
