//! Shows a run's progress on standard error: a bar on a terminal, plain lines elsewhere.

use std::ops::Range;

use indicatif::{ProgressBar, ProgressStyle};
use quotalane_sim::emulator::Provider;
use tokio::time::{Instant, sleep_until};

const STEPS: u32 = 100;
const STEPS_PER_LINE: u32 = 20;

/// Returns when `run` is over.
pub(crate) async fn show(label: &str, provider: &Provider, run: Range<Instant>) {
    let style = ProgressStyle::with_template("{prefix:16} {bar:24} {percent:>3}%  {msg}");
    let bar = ProgressBar::new(STEPS.into())
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_prefix(label.to_owned());
    let length = run.end - run.start;

    for step in 1..=STEPS {
        sleep_until(run.start + length * step / STEPS).await;
        let totals = provider.totals();
        let counts = format!(
            "{:>5} accepted, {:>5} refused",
            totals.accepted, totals.refused
        );
        if bar.is_hidden() && step % STEPS_PER_LINE == 0 {
            eprintln!("{label:16} {:>3}%  {counts}", step * 100 / STEPS);
        }
        bar.set_message(counts);
        bar.inc(1);
    }
    bar.finish_and_clear();
}
