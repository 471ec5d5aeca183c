//! The flood and the field load, as the command line varies them, and what they ask of a relay.

use std::time::Duration;

use indicatif::HumanBytes;

use crate::Result;
use crate::args::{Args, Load};
use crate::generator;
use crate::relay::{Bench, Settings, Subject};
use crate::report::condition::Condition;
use crate::report::outcome::{Outcome, Sample};
use crate::traffic::field::{self, Field};
use crate::traffic::plan::{Answer, Habits, Links, Plan, Stream};

/// The share of queries that counts as no loss.
pub const LOSSLESS: f64 = 0.999;
/// Ultrapeers that churn, and as many leaves.
const CHURNING_LINKS: usize = 4;
const SOAK_CHURN: f64 = 20.0;
/// With more leaves than this, the field load's send stored blocks.
const MAX_COMPRESSORS: usize = 2_000;

/// Runs the load at `rate` on fresh links, and on a fresh relay if it is one of ours.
pub fn run(args: &Args, bench: &Bench, subject: &Subject, rate: f64) -> Result<Outcome> {
    let mut plan = Plan::new(args.seed, args.threads)?;
    match args.load {
        Load::Flood => plan_flood(&mut plan, args, rate),
        Load::Field => plan_field(&mut plan, args, rate),
    }
    plan.tls = args.tls;
    plan.batch_delay = args.allowed_wait(subject);
    let mut outcome = generator::run(&plan, &[bench.start(subject, &plan, Settings::default())?])?;
    let least = if args.soak { 1.0 } else { LOSSLESS };
    let mut conditions = vec![Condition::share("the queries arrive", least, outcome.delivered_share)];
    if *subject != Subject::Blind {
        conditions.push(Condition::share("the hits arrive", least, outcome.hit_share()));
        conditions.extend(Condition::orderly(&outcome));
    }
    // Other servents may tidy a query's text and extensions.
    if !matches!(subject, Subject::Target { .. }) {
        let altered: u64 = outcome.rows.iter().map(|row| row.counts.altered).sum();
        conditions.push(Condition::new("no sampled payload altered", altered == 0, altered));
    }
    if args.soak {
        conditions.extend(levelled_off(&outcome.samples));
    }
    outcome.judge(conditions);
    Ok(outcome)
}

fn plan_flood(plan: &mut Plan, args: &Args, rate: f64) {
    let ultrapeer = Habits { compress: args.compress, bonchi: args.bonchi, ..Habits::default() };
    let leaf = Habits { leaf: true, compress: args.compress, stores: true, ..Habits::default() };

    let links = plan.add("ultrapeers", args.links, ultrapeer.clone());
    plan.streams.push(Stream { sizes: args.size(), ..main_stream(args, rate, &links, &links) });

    let leaves = plan.add("leaves", args.leaves(), leaf.clone());
    if args.leaves() > 0 && args.leaf_rate() > 0 {
        let stream =
            Stream::new("for leaves", &links, args.leaf_rate().into(), Duration::ZERO..args.duration());
        // Four whole words.
        plan.streams.push(Stream { for_leaves: Some(leaves), ..stream.sized(57) });
    }
    add_churn(plan, args, &links, ultrapeer, leaf);
}

fn plan_field(plan: &mut Plan, args: &Args, rate: f64) {
    let mut field = Field::new(args.seed);
    let leaf = Habits {
        leaf: true,
        compress: true,
        stores: args.leaves() > MAX_COMPRESSORS,
        tables: field.leaf_tables(args.leaves().max(CHURNING_LINKS)),
        ..Habits::default()
    };
    let ultrapeer = Habits {
        compress: true,
        bonchi: args.bonchi,
        tables: field.ultrapeer_tables(args.links.max(CHURNING_LINKS)),
        write_every: field::WRITE_EVERY,
        ..Habits::default()
    };

    // Leaves join first, so that the relay's own table is whole when it sends it to the ultrapeers.
    plan.add("leaves", args.leaves(), leaf.clone());
    let links = plan.add("ultrapeers", args.links, ultrapeer.clone());
    plan.streams.push(main_stream(args, rate, &links, &(0..links.end)));
    add_churn(plan, args, &links, ultrapeer, leaf);
    plan.streams[0].deck = Some(field.deck(plan, plan.streams[0].count()).into());
}

fn main_stream(args: &Args, rate: f64, senders: &Links, answerers: &Links) -> Stream {
    let answer = Answer { one_in: args.hit_every(), size: args.hit_size, ..Answer::all(answerers) };
    Stream {
        copies: args.copies(),
        answer: (args.hit_every() > 0).then_some(answer),
        ..Stream::new("load", senders, rate, Duration::ZERO..args.duration())
    }
}

fn add_churn(plan: &mut Plan, args: &Args, stable: &Links, ultrapeer: Habits, leaf: Habits) {
    let Some(churn) = args.churn.or(args.soak.then_some(SOAK_CHURN)) else { return };
    let lifetime = Some(Duration::from_secs_f64(2.0 * CHURNING_LINKS as f64 / churn));
    let churning = plan.add("churning ultrapeers", CHURNING_LINKS, Habits { lifetime, ..ultrapeer });
    plan.add("churning leaves", CHURNING_LINKS, Habits { lifetime, compress: true, ..leaf });
    let stream = Stream::new("churn", &churning, 100.0, Duration::ZERO..args.duration());
    plan.streams.push(stream.answered(Answer::all(stable)));
}

/// Compares the last quarter of a soak with the second; the first is for warming up.
fn levelled_off(samples: &[Sample]) -> [Condition; 2] {
    let quarter = samples.len() / 4;
    let peaks = |of: fn(&Sample) -> Option<u64>| {
        let peak = |samples: &[Sample]| samples.iter().filter_map(of).max();
        peak(&samples[quarter..2 * quarter]).zip(peak(&samples[3 * quarter..]))
    };
    let memory = "memory grows by 10% at most from the second quarter to the last";
    let descriptors = "descriptors grow by no more than the churning links";
    [
        peaks(|sample| Some(sample.rss_bytes)).map_or(Condition::needs_process(memory), |(early, late)| {
            let measured = format!("{} to {}", HumanBytes(early), HumanBytes(late));
            Condition::new(memory, late <= early + early / 10, measured)
        }),
        peaks(|sample| Some(sample.descriptors? as u64)).map_or(
            Condition::needs_process(descriptors),
            |(early, late)| {
                Condition::new(
                    descriptors,
                    late <= early + 2 * CHURNING_LINKS as u64,
                    format!("{early} to {late}"),
                )
            },
        ),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leak_is_told_from_warming_up() {
        let verdicts = |size: fn(usize) -> usize| {
            let sample =
                |at| Sample { seconds: 0.0, rss_bytes: size(at) as u64, descriptors: Some(size(at)) };
            levelled_off(&Vec::from_iter((0..100).map(sample))).map(|condition| condition.holds)
        };
        assert_eq!(verdicts(|at| 100 + at.min(30)), [Some(true); 2]);
        assert_eq!(verdicts(|at| 100 + at), [Some(false); 2]);
        assert_eq!(levelled_off(&[]).map(|condition| condition.holds), [None; 2]);
    }
}
