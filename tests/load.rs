//! Short, slow runs of the real `filbert-load` binary. They check counts, never times.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::{Command, Output};

use serde_json::Value;

fn load(args: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_filbert-load"));
    command.arg("--no-pin").args(args.split(' ')).output().unwrap()
}

/// Sends 200 queries over 4 links, with `more` flags.
fn small_load(more: &str) -> (Option<i32>, Value) {
    let output = load(&format!("--links 4 --rate 400 --duration 0.5 --hit-every 10 --json {more}"));
    let report = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("no report: {output:?}"));
    (output.status.code(), report)
}

fn row<'r>(report: &'r Value, stream: &str, traffic: &str, to: &str) -> &'r Value {
    let wanted = |row: &&Value| row["stream"] == stream && row["traffic"] == traffic && row["to"] == to;
    report["rows"].as_array().unwrap().iter().find(wanted).unwrap_or_else(|| panic!("no row: {report:#}"))
}

fn assert_refused(args: &str, cause: &str) {
    let output = load(args);
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert_eq!((output.status.code(), complaint.lines().count()), (Some(2), 1), "{args}: {complaint}");
    assert!(complaint.contains(cause), "{args}: {complaint}");
}

/// Checks that a small load passes on our own relay, and returns the report.
fn carried(more: &str) -> Value {
    let (code, report) = small_load(more);
    assert_eq!(code, Some(0), "{report:#}");
    assert_eq!(row(&report, "load", "hits", "ultrapeers")["delivered"], 20);
    report
}

#[test]
fn our_own_relay_carries_the_load() {
    for workers in ["--workers 1", "--workers 3 --threads 3"] {
        assert_eq!(row(&carried(workers), "load", "queries", "ultrapeers")["delivered"], 600);
    }
}

#[test]
fn our_own_relay_drops_duplicates() {
    let report = carried("--duplicates 0.5");
    assert_eq!(report["duplicates_sent"], 200);
    assert_eq!(row(&report, "load", "queries", "ultrapeers")["delivered"], 400);
}

#[test]
fn compressed_links_and_leaves_get_their_queries() {
    let report = carried("--compress --leaves 20");
    assert_eq!(row(&report, "for leaves", "queries", "leaves")["delivered"], 50);
    assert_eq!([0, 1].map(|class| &report["classes"][class]["compressed"]), [4, 20]);
}

#[test]
fn tls_links_get_their_queries() {
    let report = carried("--tls --compress --leaves 20 --churn 100");
    assert_eq!(row(&report, "load", "queries", "ultrapeers")["delivered"], 600);
    assert_refused("--tls --blind", "the baseline has no --tls");
}

#[test]
fn bonchi_links_get_their_queries() {
    assert_eq!(carried("--bonchi")["classes"][0]["bonchi"], 4);
}

#[test]
fn churn_costs_stable_links_nothing() {
    let report = carried("--churn 100");
    assert!(report["classes"][1]["connections"].as_u64() > Some(4), "{report:#}");
}

#[test]
fn the_field_load_is_routed_by_tables_and_its_cost_is_counted() {
    for more in
        ["--workers 1 --batch-delay 0", "--workers 2 --threads 2 --batch-delay 300ms --duplicates 0.5"]
    {
        let (code, report) = small_load(&format!("--load field --leaves 100 {more}"));
        assert_eq!(code, Some(0), "{report:#}");
        for (traffic, to) in [("queries", "leaves"), ("queries", "ultrapeers"), ("hits", "ultrapeers")] {
            let row = row(&report, "load", traffic, to);
            assert!(row["delivered"].as_u64() > Some(0) && row["lost"] == 0, "{row:#}");
        }
        assert_eq!([0, 1].map(|class| &report["classes"][class]["compressed"]), [100, 4]);
        if cfg!(target_os = "linux") {
            // More than a GUID, and less than it would be with the 40 KB of tables that went before.
            let bytes = report["per_delivery"]["bytes"].as_f64().unwrap();
            assert!((16.0..200.0).contains(&bytes), "{report:#}");
        }
    }
}

#[test]
fn many_workers_deliver_each_query_and_hit_once_and_to_the_right_links() {
    let check = |workers: usize| {
        let field = "--load field --leaves 100 --rate 1k --duration 0.5 --hit-every 10 --duplicates 0.5";
        let output = load(&format!("{field} --workers {workers} --json"));
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(output.status.code(), Some(0), "{report:#}");
        for (traffic, to) in [("queries", "leaves"), ("queries", "ultrapeers"), ("hits", "ultrapeers")] {
            let row = row(&report, "load", traffic, to);
            assert!(row["delivered"].as_u64() > Some(0) && row["lost"] == 0, "{workers}: {row:#}");
        }
    };
    // Each run mostly waits for routing tables, so they wait together.
    std::thread::scope(|scope| {
        for workers in [8, 16, 64] {
            scope.spawn(move || check(workers));
        }
    });
}

#[test]
fn a_comparison_has_ratios_and_a_chart() {
    let folder = tempfile::tempdir().unwrap();
    let chart = folder.path().join("chart.svg");
    let (code, report) = small_load(&format!("--compare --rounds 1 --svg {}", chart.display()));
    assert_eq!(code, Some(0), "{report:#}");
    assert_eq!([0, 1].map(|place| &report["relays"][place]["relay"]), ["filbert", "blind"]);
    assert_eq!(report["relays"][1]["p99_ratio"], 1.0);
    assert!(std::fs::read_to_string(chart).unwrap().contains(">blind</text>"));
}

#[test]
fn variants_take_turns_with_the_load_as_given() {
    let (code, report) = small_load("--rounds 1 --versus --bonchi");
    assert_eq!(code, Some(0), "{report:#}");
    let variants = [0, 1].map(|place| &report["variants"][place]);
    assert_eq!(variants.map(|variant| &variant["runs"][0]["classes"][0]["bonchi"]), [0, 4]);
    assert_eq!(variants[1]["rate_ratios"][0], 1.0);
    assert_refused("--versus --leaves", "--versus \"--leaves\": No value provided");
    assert_refused("--versus --find-max", "holds for all variants");
    assert_refused("--versus --tls --compare", "on one relay");
}

#[test]
fn writes_that_were_deflated_beforehand_arrive_between_pongs_and_hits() {
    let output = load("--load field --links 2 --leaves 40 --rate 5k --duration 0.3 --hit-every 10 --json");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((output.status.code(), &report["sent"]), (Some(0), &Value::from(1_500)), "{report:#}");
    assert!(row(&report, "load", "hits", "ultrapeers")["delivered"].as_u64() > Some(0), "{report:#}");
}

#[test]
fn the_floor_delivers_the_field_load_as_filbert_does() {
    let (code, report) = small_load("--load field --leaves 40 --compare --rounds 1");
    assert_eq!(code, Some(0), "{report:#}");
    assert_eq!([0, 1].map(|place| &report["relays"][place]["relay"]), ["filbert", "floor"]);
    for to in ["leaves", "ultrapeers"] {
        let [ours, floor] =
            [0, 1].map(|place| row(&report["relays"][place]["runs"][0], "load", "queries", to));
        assert_eq!((&floor["delivered"], &floor["wrong_link"]), (&ours["delivered"], &Value::from(0)));
    }
}

#[test]
fn a_relay_with_half_a_core_carries_a_small_load() {
    let mut command = Command::new(env!("CARGO_BIN_EXE_filbert-load"));
    let output = command.args("--half-core --links 4 --rate 400 --duration 0.5".split(' ')).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn the_blind_relay_delivers_every_query_and_no_hit() {
    let (code, report) = small_load("--blind --size 48-1000");
    assert_eq!(code, Some(0), "{report:#}");
    assert_eq!(row(&report, "load", "queries", "ultrapeers")["delivered"], 600);
    assert_eq!(row(&report, "load", "hits", "ultrapeers")["lost"], 20);
}

#[test]
fn the_blind_relay_is_caught_passing_duplicates_on() {
    let (_, report) = small_load("--blind --duplicates 50%");
    assert_eq!(report["duplicates_sent"], 200);
    assert_eq!(row(&report, "load", "queries", "ultrapeers")["doubled"], 400);
}

#[test]
fn a_loss_gives_exit_code_1() {
    let (code, report) = small_load("--blind --leaves 2");
    assert_eq!((code, &report["passed"]), (Some(1), &Value::Bool(false)));
    assert_eq!(row(&report, "for leaves", "queries", "leaves")["lost"], 50);
}

#[test]
fn a_wrong_flag_gets_one_line_that_names_it() {
    assert_refused("--links 1", "--links");
    assert_refused("--rate fast", "--rate");
    assert_refused("--size 2000", "--size");
    assert_refused("--links 4 --duplicates 0.75", "--duplicates");
    assert_refused("--scenario flod", "flood");
    assert_refused("--target 127.0.0.1", "HOST:PORT");
    assert_refused("--half-core", "pinned");
    assert_refused("--load meadow", "flood or field");
    assert_refused("--load field --size 64", "--size");
    assert_refused("--threads 0", "--threads");
    assert_refused("--batch-delay 6s", "--batch-delay");
    assert_refused("--soak --compare", "choose one");
}

#[test]
fn a_target_that_refuses_is_quoted() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let addr = listener.local_addr().unwrap();
    let refuser = std::thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        socket.write_all(b"GNUTELLA/0.6 503 No slots\r\n\r\n").unwrap();
        socket.read_to_end(&mut Vec::new()).ok();
    });
    assert_refused(&format!("--links 2 --target {addr}"), "503 No slots");
    refuser.join().unwrap();
}

#[test]
fn a_scenario_reports_each_condition() {
    let report: Value = serde_json::from_slice(&load("--scenario fixed-window --json").stdout).unwrap();
    let window = &report["scenarios"][0]["conditions"][0];
    assert_eq!(window["holds"], true, "{report:#}");
    assert!((257..=512).contains(&window["measured"].as_str().unwrap().parse().unwrap()), "{window}");
}
