use super::*;

/// The paper's Table 1: the links of each request, with `*` before our own.
const TABLE_1: &str = "*ABC C ABC A AB BC ABC AB ABC BC C *ABC AB C ABC *ABC AB BC";

/// A servent with links A, B and C, spread over some workers.
struct Bench {
    dcma: Dcma,
    ledgers: Vec<Ledger>,
    links: Vec<DcmaLink>,
    now: Tick,
    has_replacement: bool,
}

impl Bench {
    fn new(workers: u16) -> Bench {
        let link = |n| DcmaLink {
            id: LinkId::new(n % workers, n / workers, 1),
            since: Tick::ZERO,
            protected: false,
        };
        let mut bench = Bench {
            dcma: Dcma::new(DcmaConfig { min_requests: 10, ..DcmaConfig::default() }),
            ledgers: (0..workers).map(|_| Ledger::default()).collect(),
            links: (0..3).map(link).collect(),
            now: Tick::ZERO,
            has_replacement: true,
        };
        bench.links.iter().for_each(|link| bench.ledgers[link.id.worker()].open(link.id));
        bench
    }

    fn feed(&mut self, requests: &str) {
        for request in requests.split_whitespace() {
            let names = request.trim_start_matches('*').bytes();
            let links: Vec<_> = names.map(|name| self.links[usize::from(name - b'A')].id).collect();
            let own = request.starts_with('*');
            if own {
                self.ledgers[0].own_request();
            }
            for (copy, &link) in links.iter().enumerate() {
                let ledger = &mut self.ledgers[link.worker()];
                match copy {
                    _ if own => ledger.own_copy(link),
                    0 => ledger.first_copy(link),
                    _ => ledger.later_copy(link, (copy == 1).then_some(links[0])),
                }
            }
        }
        self.ledgers.iter_mut().for_each(|ledger| self.dcma.absorb(ledger));
    }

    fn after(&mut self, seconds: u64) -> Option<Decision> {
        self.now += Duration::from_secs(seconds);
        self.dcma.decide(self.now, &self.links, true, self.has_replacement)
    }

    fn period(&mut self, requests: &str) -> Decision {
        assert!(self.after(0).is_none());
        self.feed(requests);
        self.after(60).unwrap()
    }
}

#[test]
fn table_1_gives_the_papers_figures_and_drops_b() {
    let mut bench = Bench::new(1);
    let decision = bench.period(TABLE_1);
    let measures = [decision.overall].into_iter().chain(decision.without.iter().map(|link| link.measure));
    let fractions: Vec<_> = measures
        .map(|m| format!("{:.1}/{:.1} {:.2}", 2.0 * m.distinct, m.distinct + m.copies, m.f()))
        .collect();
    assert_eq!(fractions, ["22.8/35.1 0.65", "21.4/27.2 0.79", "22.8/26.5 0.86", "18.6/25.1 0.74"]);
    assert_eq!(decision.drop, Some(bench.links[1].id));
    assert_eq!(
        decision.to_string(),
        "round 1: U 11.4, T 23.7, f 0.650; without link 0.1.1 f 0.860, gain 0.211 against 0.100: dropped"
    );
}

#[test]
fn links_on_three_workers_count_as_on_one() {
    let [one, three] = [1, 3].map(|workers| {
        Bench::new(workers).period(TABLE_1).without.iter().map(|link| link.measure).collect::<Vec<_>>()
    });
    assert_eq!(one, three);
}

#[test]
fn the_threshold_follows_formula_8_above_its_floor() {
    let mut bench = Bench::new(1);
    let gain = 22.8 / 26.5 - 22.8 / 35.1;
    for n in 1..=3 {
        bench.period(TABLE_1);
        let formula_7 = (0.10 + f64::from(n) * gain) / f64::from(n + 1);
        assert!((bench.dcma.threshold() - formula_7).abs() < 1e-9);
    }
    let last = (0..100).map(|_| bench.period(&"A B C ".repeat(4))).last().unwrap();
    assert!(bench.dcma.threshold() < last.threshold);
    assert_eq!((last.threshold, last.drop), (DcmaConfig::default().min_threshold / 3.0, None));
}

#[test]
fn guards_keep_a_link_whatever_the_gain() {
    let mut bench = Bench::new(1);
    bench.links[1].protected = true;
    assert_eq!(bench.period(TABLE_1).drop, Some(bench.links[0].id), "the next best goes");

    let mut bench = Bench::new(1);
    bench.has_replacement = false;
    assert!(bench.period(TABLE_1).to_string().ends_with("no host to replace it"));

    assert_eq!(Bench::new(1).period(TABLE_1).without[2].guard, Some(Guard::SoleCarrier));

    assert!(Bench::new(1).period(&"ABC ".repeat(20)).to_string().ends_with("would bring nothing new"));

    let quiet_bridge = Bench::new(1).period(&("*ABC AB ".repeat(50) + "C"));
    assert_eq!(quiet_bridge.without[2].guard, Some(Guard::SoleCarrier));
}

#[test]
fn the_period_is_the_mean_lifetime_within_bounds() {
    let mut dcma = Dcma::new(DcmaConfig::default());
    for (lifetime, period) in [(10, 60), (590, 300), (100_000, 3600)] {
        dcma.link_closed(Duration::from_secs(lifetime));
        assert_eq!(dcma.period().as_secs(), period);
    }
}

#[test]
fn a_decision_needs_a_full_degree_enough_requests_and_unchanged_links() {
    let mut bench = Bench::new(1);
    bench.after(0);
    bench.feed("AB");
    assert!(bench.after(60).is_none());
    bench.feed(TABLE_1);
    assert!(bench.dcma.decide(bench.now, &bench.links, false, true).is_none());
    bench.links.pop();
    assert!(bench.after(60).is_none());
}
