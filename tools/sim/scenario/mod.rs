//! The experiments. Each builds networks, drives them, and reports what the tap saw.

mod bonchi;
mod dcma;
mod dht;
mod modem;
mod papers;
mod selection;
mod walk;

use argh::FromArgValue;
use serde::Serialize;
use serde_json::json;

use crate::report::Report;
use crate::setup::Setup;
use crate::topology::Topology;

#[derive(Clone, Copy, Debug, PartialEq, Eq, FromArgValue, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Scenario {
    Flood,
    Bonchi,
    Failure,
    Churn,
    Congestion,
    Dcma,
    Selection,
    Walk,
    Dht,
    Papers,
}

impl Scenario {
    pub fn defaults(self) -> Setup {
        let usual = Setup::default();
        let deflated = Setup { compress: true, ..usual };
        match self {
            Scenario::Papers => usual,
            Scenario::Dht => Setup { nodes: 2000, queries: 100, ..usual },
            Scenario::Flood | Scenario::Bonchi => deflated,
            Scenario::Failure => Setup { queries: 400, ..deflated },
            Scenario::Churn => Setup { queries: 1200, ..deflated },
            Scenario::Congestion => Setup { queries: 800, bandwidth: 128, ..deflated },
            Scenario::Dcma => Setup {
                topology: Topology::Ring,
                nodes: 500,
                origins: 500,
                ttl: 3,
                queries: 1000,
                interval: 10,
                ..usual
            },
            Scenario::Selection => Setup {
                nodes: 400,
                degree: 8,
                spare: 8,
                origins: 400,
                ttl: 3,
                queries: 4800,
                interval: 5,
                ..usual
            },
            Scenario::Walk => {
                Setup { nodes: 500, origins: 100, ttl: 4, queries: 200, interval: 100, ..usual }
            }
        }
    }

    pub fn run(self, setup: &Setup) -> Report {
        let mut report = match self {
            Scenario::Flood => bonchi::flood(setup),
            Scenario::Bonchi | Scenario::Congestion => bonchi::learning(setup),
            Scenario::Failure => bonchi::failure(setup),
            Scenario::Churn => bonchi::churn(setup),
            Scenario::Dcma => dcma::report(setup),
            Scenario::Selection => selection::report(setup),
            Scenario::Walk => walk::report(setup),
            Scenario::Dht => dht::report(setup),
            Scenario::Papers => papers::report(setup.seed),
        };
        report.fields.insert("scenario".into(), json!(self));
        report.fields.insert("seed".into(), json!(setup.seed));
        if self != Scenario::Papers {
            report.fields.insert("setup".into(), json!(setup));
        }
        report
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_gives_the_same_output_and_another_does_not() {
        use Scenario::*;
        for scenario in [Failure, Churn, Congestion, Dcma, Selection, Walk] {
            let small = Setup {
                nodes: 30,
                origins: 10,
                queries: 40,
                periods: 4,
                lifetime: 20,
                jitter: 0.5,
                ..scenario.defaults()
            };
            let [first, again, other] = [1, 1, 2].map(|seed| {
                let tables = scenario.run(&Setup { seed, ..small }).tables;
                format!("{:?}", tables.iter().map(|table| &table.rows).collect::<Vec<_>>())
            });
            assert_eq!(first, again, "{scenario:?}");
            assert_ne!(first, other, "{scenario:?}");
        }
    }
}
