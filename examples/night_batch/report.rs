//! Prints what was measured.

use std::num::NonZeroU32;
use std::time::Duration;

use quotalane_sim::workload::Scenario;

use crate::caller::Outcome;

/// One run. Only `warm_up_429s` is about its warm-up.
pub(crate) struct Figures {
    pub(crate) label: &'static str,
    pub(crate) warm_up_429s: u64,
    pub(crate) provider_429s: u64,
    pub(crate) quota_used: f64,
    pub(crate) chat: Vec<Outcome>,
}

pub(crate) fn introduce(scenario: &Scenario, speed_up: NonZeroU32) {
    let Scenario { provider, workload } = scenario;
    let limits: Vec<_> = provider.limits.iter().map(ToString::to_string).collect();
    println!("People chat while a batch job tries to take the whole quota.");
    println!(
        "Time runs {speed_up} times as fast as in life: a minute takes {:?}.",
        Duration::from_secs(60) / speed_up.get()
    );
    println!("The provider allows {}.", limits.join(" and "));
    println!(
        "Each run warms up for {:?} and is then measured for {:?}.\n",
        workload.warm_up, workload.duration
    );
}

pub(crate) fn compare(without: &Figures, with: &Figures) {
    let row = |name: &str, cell: fn(&Figures) -> String| {
        println!("{name:24}{:>18}{:>18}", cell(without), cell(with));
    };
    println!("\n{:24}{:>18}{:>18}", "", without.label, with.label);
    row("provider 429s", |run| run.provider_429s.to_string());
    row("429s while warming up", |run| run.warm_up_429s.to_string());
    row("chat calls", |run| run.chat.len().to_string());
    row("chat calls that got 429", |run| {
        run.share_of_chat(|call| call.got_429)
    });
    row("chat calls that failed", |run| {
        run.share_of_chat(|call| !call.answered)
    });
    row("chat wait p50", |run| run.chat_wait(50));
    row("chat wait p99", |run| run.chat_wait(99));
    row("quota used", |run| {
        format!("{:.1}%", 100.0 * run.quota_used)
    });
    println!("\nA wait is the time before a call is sent on, as measured and not scaled.");
    println!("The 429s and the quota used come from the provider's own books.");
}

impl Figures {
    fn share_of_chat(&self, counts: fn(&Outcome) -> bool) -> String {
        let count = self.chat.iter().filter(|call| counts(call)).count();
        let percent = 100.0 * count as f64 / self.chat.len().max(1) as f64;
        format!("{count} ({percent:.1}%)")
    }

    pub(crate) fn chat_wait(&self, percentile: usize) -> String {
        let mut waits: Vec<_> = self.chat.iter().map(|call| call.waited).collect();
        waits.sort_unstable();
        let rank = (waits.len() * percentile).div_ceil(100);
        match waits.get(rank.saturating_sub(1)) {
            Some(wait) => format!("{:.1} ms", 1e3 * wait.as_secs_f64()),
            None => "none".to_owned(),
        }
    }
}
