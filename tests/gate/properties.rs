//! Random callers that leave at any point, through the real actors.

use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use proptest::{collection, option};
use quotalane::{Error, Gate, Usage};
use tokio::task::{JoinSet, yield_now};
use tokio::time::{Instant, sleep, timeout};

use crate::support::{call, start, used};

/// Long enough that nothing expires during a run, so that the totals can be compared.
const DAILY: &str = "rpd = 25\ntpd = 3000";
const TIGHT: &str = "limits = [{ requests = 10, per = '1s' }, { tokens = 1500, per = '1s' }]";

#[derive(Clone, Copy, Debug)]
enum Leaves {
    Never,
    /// After being polled, and then letting other tasks run this often without being polled again.
    Unpolled {
        polls: u8,
        turns: u8,
    },
    After(Duration),
}

#[derive(Clone, Debug)]
struct Caller {
    arrives: Duration,
    lane: &'static str,
    key: Option<&'static str>,
    tokens: u64,
    max_wait: Duration,
    leaves: Leaves,
    holds: Duration,
    reports_percent: Option<u64>,
}

fn callers() -> impl Strategy<Value = Vec<Caller>> {
    let millis = |below: u64| (0..below / 50).prop_map(|steps| Duration::from_millis(steps * 50));
    let leaves = prop_oneof![
        2 => Just(Leaves::Never),
        1 => (1..4_u8, 0..4_u8).prop_map(|(polls, turns)| Leaves::Unpolled { polls, turns }),
        1 => millis(1_000).prop_map(Leaves::After),
    ];
    let who = (
        select(vec!["interactive", "near_realtime", "bulk"]),
        option::weighted(0.2, select(vec!["eu", "us"])),
        1..400_u64,
    );
    let when = (millis(3_000), millis(2_000), millis(500));
    let caller = (who, when, leaves, option::of(0..=100_u64)).prop_map(
        |((lane, key, tokens), (arrives, max_wait, holds), leaves, reports_percent)| Caller {
            arrives,
            lane,
            key,
            tokens,
            max_wait,
            leaves,
            holds,
            reports_percent,
        },
    );
    collection::vec(caller, 1..80)
}

/// When the call was sent and what it used, if it was.
async fn play(gate: Gate, caller: Caller) -> Option<(Instant, u64)> {
    sleep(caller.arrives).await;
    let mut call = call(caller.tokens)
        .lane(caller.lane)
        .max_wait(caller.max_wait);
    if let Some(key) = caller.key {
        call = call.concurrency_key(key);
    }
    let (asked, mut acquire) = (Instant::now(), pin!(gate.acquire(call)));
    let answer = match caller.leaves {
        Leaves::Never => acquire.await,
        Leaves::After(patience) => timeout(patience, acquire).await.ok()?,
        Leaves::Unpolled { mut polls, turns } => loop {
            let poll = std::future::poll_fn(|cx| Poll::Ready(acquire.as_mut().poll(cx)));
            if let Poll::Ready(answer) = poll.await {
                break answer;
            }
            for _ in 0..turns {
                yield_now().await;
            }
            polls = polls.checked_sub(1).filter(|left| *left > 0)?;
        },
    };
    assert!(asked.elapsed() <= caller.max_wait, "late: {caller:?}");
    assert!(matches!(answer, Ok(_) | Err(Error::RateLimited { .. })));

    let (permit, sent) = (answer.ok()?, Instant::now());
    sleep(caller.holds).await;
    let reported = caller
        .reports_percent
        .map(|percent| caller.tokens * percent / 100);
    permit.complete(reported.map(|tokens| Usage::new(tokens, 0)));
    Some((sent, reported.unwrap_or(caller.tokens)))
}

/// The calls that were sent, and what the gate has charged, once every caller is done.
fn run(limits: &str, callers: Vec<Caller>) -> (Vec<(Instant, u64)>, Vec<u64>) {
    let mut tokio = tokio::runtime::Builder::new_current_thread();
    let tokio = tokio.enable_time().start_paused(true).build().unwrap();
    tokio.block_on(async {
        let (_runtime, gate) = start(&format!("[models.m]\n{limits}\nmax_concurrency = 3")).await;
        let callers: JoinSet<_> = callers
            .into_iter()
            .map(|it| play(gate.clone(), it))
            .collect();
        let sent = callers.join_all().await.into_iter().flatten().collect();

        let status = gate.status("m").await.unwrap();
        assert_eq!((status.in_flight, status.queued), (0, 0), "a leak");
        (sent, used(&gate).await)
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_trailing_window_exceeds_its_limit(callers in callers()) {
        let (sent, _) = run(TIGHT, callers);
        for (first, _) in &sent {
            let window = *first..=*first + Duration::from_secs(1);
            let within = sent.iter().filter(|(at, _)| window.contains(at));
            prop_assert!(within.clone().count() <= 10);
            prop_assert!(within.map(|(_, tokens)| tokens).sum::<u64>() <= 1_500);
        }
    }

    #[test]
    fn calls_that_are_refused_or_leave_are_charged_nothing(callers in callers()) {
        let (sent, charged) = run(DAILY, callers);
        let tokens = sent.iter().map(|(_, tokens)| tokens).sum();
        prop_assert_eq!(charged, [sent.len() as u64, tokens]);
    }
}
