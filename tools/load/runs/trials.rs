//! Runs scenarios by name.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use super::ring;
use super::scenarios::{self, Scenario};
use crate::Result;
use crate::args::Args;
use crate::generator;
use crate::relay::{Bench, Settings, Subject};
use crate::report::condition::Condition;
use crate::report::outcome::Outcome;
use crate::traffic::plan::Plan;

#[derive(Serialize)]
pub struct Trials {
    pub scenarios: Vec<Trial>,
    pub passed: bool,
}

#[derive(Serialize)]
pub struct Trial {
    scenario: &'static str,
    about: &'static str,
    #[serde(flatten)]
    outcome: Outcome,
}

pub fn list() -> String {
    let line = |name: &str, seconds: u64, about: &str| format!("{name:<15} {seconds:>3} s  {about}\n");
    let planned =
        |scenario: &Scenario| line(scenario.name, outline(scenario).duration().as_secs(), scenario.about);
    scenarios::all().map(planned).chain([line(ring::NAME, ring::SECONDS, ring::ABOUT)]).collect()
}

pub fn run(args: &Args, bench: &Bench, subject: &Subject) -> Result<Trials> {
    let mut scenarios = Vec::new();
    for scenario in choose(&args.scenario, subject)? {
        let mut plan = Plan::new(args.seed, args.threads)?;
        (scenario.plan)(&mut plan);
        plan.tls = args.tls;
        plan.batch_delay = args.allowed_wait(subject);
        for class in &mut plan.classes {
            class.habits.compress = args.compress;
            class.habits.stores = class.habits.leaf;
        }
        let settings = Settings { window: scenario.window, ..Settings::default() };
        let mut relays = vec![bench.start(subject, &plan, settings.clone())?];
        if needs_two_relays(&plan) {
            relays.push(bench.start(subject, &plan, Settings { peers: vec![relays[0].addr], ..settings })?);
        }
        let mut outcome = generator::run(&plan, &relays)?;
        let mut conditions = (scenario.conditions)(&outcome);
        conditions.extend(Condition::orderly(&outcome));
        outcome.judge(conditions);
        eprintln!("{}: {}", scenario.name, if outcome.passed { "pass" } else { "FAIL" });
        scenarios.push(Trial { scenario: scenario.name, about: scenario.about, outcome });
    }
    Ok(Trials { passed: scenarios.iter().all(|trial| trial.outcome.passed), scenarios })
}

fn choose(names: &[String], subject: &Subject) -> Result<Vec<&'static Scenario>> {
    let ours = *subject == Subject::Filbert;
    let mut chosen = Vec::new();
    for name in names.iter().flat_map(|names| names.split(',')) {
        match scenarios::all().find(|scenario| scenario.name == name) {
            Some(scenario) if !ours && needs_two_relays(&outline(scenario)) => {
                return Err(format!("the scenario {name} runs only on relays of our own").into());
            }
            Some(scenario) => chosen.push(scenario),
            // We can set the window of no other relay than our own.
            None if name == "all" => {
                chosen.extend(scenarios::all().filter(|scenario| ours || scenario.window.is_none()))
            }
            None if name == ring::NAME => {
                return Err(format!("the scenario {name} runs by itself, on relays of our own").into());
            }
            None => {
                let known = scenarios::all().map(|scenario| scenario.name).collect::<Vec<_>>().join(", ");
                return Err(format!(
                    "no scenario is called {name:?}; there are all, {known}, {}",
                    ring::NAME
                )
                .into());
            }
        }
    }
    Ok(chosen)
}

/// A scenario's plan, to look at and not to run.
fn outline(scenario: &Scenario) -> Plan {
    let mut plan = Plan::default();
    (scenario.plan)(&mut plan);
    plan
}

fn needs_two_relays(plan: &Plan) -> bool {
    plan.classes.iter().any(|class| class.habits.relay > 0)
}

impl Display for Trials {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for Trial { scenario, about, outcome } in &self.scenarios {
            writeln!(f, "== {scenario}: {about}\n{outcome}")?;
        }
        let failed = self.scenarios.iter().filter(|trial| !trial.outcome.passed);
        let failed: Vec<_> = failed.map(|trial| trial.scenario).collect();
        write!(f, "{} of {} scenarios passed", self.scenarios.len() - failed.len(), self.scenarios.len())?;
        if failed.is_empty() { writeln!(f) } else { writeln!(f, "; failed: {}", failed.join(", ")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::check::{Checker, Sent};
    use crate::report::class::ClassTotals;
    use crate::traffic::script::Script;
    use crate::traffic::stamp::Salt;

    #[test]
    fn a_relay_that_delivers_nothing_fails_every_scenario() {
        for scenario in scenarios::all() {
            let plan = outline(scenario);
            let sent = vec![Sent::default(); plan.streams.len()];
            let rows = Checker::new(Script { plan: &plan, salt: Salt(1) }).rows(&sent);
            let mut outcome = Outcome::new("silent", &plan, &sent, rows, plan.duration());
            outcome.classes = plan.classes.iter().map(ClassTotals::new).collect();
            outcome.judge((scenario.conditions)(&outcome));
            assert!(!outcome.passed, "{}", scenario.name);
        }
    }
}
