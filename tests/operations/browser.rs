//! The page, in headless Chromium.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Script, Servent, eventually};
use crate::{output_of, send_queries, write_file};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --remote-debugging-pipe";

const MARKUP: &str = "<img src=x onerror=document.title='owned'>";

/// One tab, driven by the DevTools protocol over a pipe.
struct Browser {
    child: Child,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    _profile: tempfile::TempDir,
}

impl Browser {
    /// `$CHROMIUM` names another program than `chromium`.
    fn open(url: &str) -> Browser {
        let profile = tempfile::tempdir().unwrap();
        let mut child = Command::new("sh")
            .args(["-c", r#"exec "${CHROMIUM:-chromium}" "$@" 3<&0 4>&1 >/dev/null 2>&1"#, "sh"])
            .args(FLAGS.split_whitespace())
            .arg(format!("--user-data-dir={}", profile.path().display()))
            .args(rustix::process::geteuid().is_root().then_some("--no-sandbox"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let replies = BufReader::new(child.stdout.take().unwrap());
        let mut browser = Browser { child, replies, session: None, _profile: profile };
        let mut tab = browser.call("Target.createTarget", json!({"url": url}));
        tab["flatten"] = true.into();
        browser.session = Some(browser.call("Target.attachToTarget", tab)["sessionId"].take());
        browser
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        let mut request = json!({"id": 1, "method": method, "params": params});
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        write!(self.child.stdin.as_ref().unwrap(), "{request}\0").expect("a running Chromium");
        let messages =
            (&mut self.replies).split(0).map(|bytes| serde_json::from_slice::<Value>(&bytes.unwrap()));
        messages.map(Result::unwrap).find(|message| message["id"] == 1).expect("a running Chromium")["result"]
            .take()
    }

    /// The value of a JavaScript expression, in which `all(selector)` gives an array of elements.
    fn eval(&mut self, script: &str) -> Value {
        let expression = format!("(all => {script})(selector => [...document.querySelectorAll(selector)])");
        self.call("Runtime.evaluate", json!({"expression": expression, "returnByValue": true}))["result"]["value"].take()
    }

    /// Waits until the text of the elements that `selector` finds holds `wanted`.
    #[track_caller]
    fn wait_for(&mut self, selector: &str, wanted: &str) {
        let script = format!(
            "all('{selector}').filter(node => node.checkVisibility()).map(node => node.innerText).join()"
        );
        eventually(&format!("{wanted:?} in {selector}"), || {
            self.eval(&script).as_str()?.contains(wanted).then_some(())
        });
    }

    fn press(&mut self, key: &str, code: u8, text: &str) {
        for kind in ["keyDown", "keyUp"] {
            self.call(
                "Input.dispatchKeyEvent",
                json!({"type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text}),
            );
        }
    }

    /// Presses Tab until the control whose label starts so has the focus, types `text`, and presses Enter.
    #[track_caller]
    fn operate(&mut self, label: &str, text: &str) {
        eventually(&format!("Tab to reach {label:?}"), || {
            let focused = self.eval("document.activeElement.ariaLabel ?? ''");
            focused.as_str()?.starts_with(label).then_some(()).or_else(|| {
                self.press("Tab", 9, "");
                None
            })
        });
        self.call("Input.insertText", json!({"text": text}));
        self.press("Enter", 13, "\r");
    }

    fn agents(&mut self) -> Value {
        self.eval("all('tbody tr').map(row => row.cells[1].textContent)")
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // This closes the pipe, upon which Chromium ends.
        let _ = self.child.wait();
    }
}

#[test]
#[ignore = "needs Chromium"]
fn the_page_charts_traffic_sorts_links_and_marks_congestion() {
    let mut servent = Servent::start(&["--window", "4096"]);
    let peers =
        ["Busy", MARKUP, "Stuck"].map(|agent| Script::plain().header("User-Agent", agent).call(servent.addr));
    // With one of two receivers stuck, as much leaves as arrives, so two lines of a chart coincide.
    peers[2].answer_pings(false);
    send_queries(&peers[0], 50);
    let mut browser = Browser::open(&format!("http://{}/", servent.admin()));
    eventually("three rows", || (browser.agents().as_array()?.len() == 3).then_some(()));
    assert_eq!(browser.eval("[document.title, all('img').length]"), json!(["Filbert", 0]));

    eventually("a congested link, with its drops charted", || {
        send_queries(&peers[0], 50);
        let seen = browser.eval(
            "[all('.congested').map(row => row.cells[1].textContent),
              all('tbody tr').map(row => getComputedStyle(row).backgroundColor != 'rgba(0, 0, 0, 0)'),
              all('.legend').map(legend => / [1-9]/.test(legend.textContent)),
              all('canvas').map(canvas => canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height)
                  .data.join().includes('47,127,208,255'))]",
        );
        (seen == json!([["Stuck"], [true, false, false], [true, true, true], [true, true, true]]))
            .then_some(())
    });

    for order in [[MARKUP, "Busy", "Stuck"], ["Stuck", "Busy", MARKUP]] {
        browser.eval("all('th button').find(button => button.textContent == 'Agent').click()");
        assert_eq!(browser.agents(), json!(order));
    }
    let fetched = "performance.getEntriesByType('resource').map(entry => new URL(entry.name).pathname)";
    assert_eq!(browser.eval(&format!("[...new Set({fetched})]")), json!(["/status"]));

    servent.terminate();
    eventually("the page to notice", || (browser.eval("all('#lost')[0].hidden") == false).then_some(()));
}

#[test]
#[ignore = "needs Chromium"]
fn by_keyboard_on_a_phone_the_page_connects_searches_downloads_and_blocks() {
    let (shared, home) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (name, file) = (format!("{MARKUP} harbour {}.ogg", "w".repeat(80)), vec![7; 3_000_000]);
    write_file(&shared, &name, &file);
    let [shared, home] = [&shared, &home].map(|folder| folder.path().to_str().unwrap());
    let owner = Servent::start(&["--share", shared, "--max-upload", "600kB"]);
    owner.wait_status("the file to be hashed", |status| status["transfers"]["files"] == 1);
    let servent =
        Servent::start(&["--mode", "leaf", "--state-dir", home, "--download-dir", &format!("{home}/in")]);

    let mut browser = Browser::open(&format!("http://{}/#token=wrong", servent.admin()));
    browser.call("Emulation.setFocusEmulationEnabled", json!({"enabled": true}));
    browser.call(
        "Emulation.setDeviceMetricsOverride",
        json!({"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": false}),
    );
    browser.wait_for("#sign-in", "did not take this browser's token");
    assert_eq!(browser.eval("all('input').some(input => input.checkVisibility())"), false);
    browser.call("Page.navigate", json!({"url": output_of(&["page", "--state-dir", home]).trim()}));

    browser.operate("A servent to link to", &owner.addr.to_string());
    browser.wait_for("#links-note", "Linked to");
    browser.operate("Words", "harbour");
    browser.wait_for("#results", &name);
    browser.operate("Download <img", "");
    let share_done = "all('#downloads progress').map(bar => bar.position)[0]";
    eventually("some progress", || {
        browser.eval(share_done).as_f64().filter(|share| (0.01..1.0).contains(share))
    });
    owner.signal(Signal::STOP);
    browser.operate("Pause <img", "");
    browser.wait_for("#downloads", "paused");
    assert_eq!(browser.eval("document.activeElement.textContent"), "Resume");
    owner.signal(Signal::CONT);
    browser.operate("Resume <img", "");
    // Each step of the bar renews our patience, however slow this machine is.
    let mut shown = 0.0;
    while shown < 1.0 {
        shown = eventually("more progress", || browser.eval(share_done).as_f64().filter(|&now| now > shown));
    }
    browser.wait_for("#downloads", "done: ");
    assert!(std::fs::read(format!("{home}/in/{name}")).unwrap() == file);

    // The browser stays signed in, and its address no longer has the token.
    browser.call("Page.reload", json!({}));
    browser.wait_for("#results", "downloaded");
    browser.wait_for("#downloads .name", &name);
    let looks =
        "[document.title, all('img').length, location.hash, document.documentElement.scrollWidth <= 360]";
    assert_eq!(browser.eval(looks), json!(["Filbert", 0, "", true]));
    let hosts =
        "[...new Set(performance.getEntriesByType('resource').map(entry => new URL(entry.name).host))]";
    assert_eq!(browser.eval(hosts), json!([servent.admin()]));

    browser.operate("Block 127.0.0.1", "");
    servent.wait_links(0);
    browser.operate("Unblock 127.0.0.1", "");
    browser.operate("Disconnect", "");
    browser.wait_for("#links-note", "Disconnected from");
    owner.wait_links(0);
}
