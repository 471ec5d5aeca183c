//! Runs independent simulations on all cores, and shows how far they are.

use std::num::NonZero;
use std::sync::LazyLock;
use std::thread;

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressIterator, ProgressStyle};
use parking_lot::Mutex;

/// Draws on standard error, and only if that is a terminal.
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Shows a bar for as long as `steps` is being run through.
pub fn shown<I: ExactSizeIterator>(label: &'static str, steps: I) -> impl Iterator<Item = I::Item> {
    if cfg!(test) {
        return steps.progress_with(ProgressBar::hidden());
    }
    let style =
        ProgressStyle::with_template("{msg:>8} {bar:40} {pos}/{len} {eta}").expect("a valid template");
    let bar = ProgressBar::new(steps.len() as u64).with_finish(ProgressFinish::AndClear);
    steps.progress_with(BARS.add(bar).with_style(style).with_message(label))
}

/// Maps `run` over `cases` in parallel. The results are in the order of the cases.
pub fn run_all<C: Send, R: Send>(cases: impl IntoIterator<Item = C>, run: impl Fn(C) -> R + Sync) -> Vec<R> {
    let cases: Vec<_> = cases.into_iter().collect();
    let mut results: Vec<_> = cases.iter().map(|_| None).collect();
    let queue = Mutex::new(shown("runs", cases.into_iter().zip(&mut results)));
    let next = || queue.lock().next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            scope.spawn(|| std::iter::from_fn(next).for_each(|(case, result)| *result = Some(run(case))));
        }
    });
    drop(queue);
    results.into_iter().flatten().collect()
}
