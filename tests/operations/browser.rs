//! The page, in headless Chromium.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

use crate::send_queries;
use crate::support::{Script, Servent, eventually};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --remote-debugging-pipe";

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
    const MARKUP: &str = "<img src=x onerror=document.title='owned'>";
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
