//! After a panic in mid-step, only the records are trusted: the policy, the ledger, the permits and
//! the cooldown. Every counter is worked out from them, and every estimate starts afresh.

use super::{Limiter, Scratch};
use crate::calibration::Calibration;
use crate::permits::Permits;
use crate::slow_start::SlowStart;
use crate::{Cost, ModelPolicy, Moment, Outcome};

impl Limiter {
    /// Says whether the panic is put down to one waiter, which is refused at its third.
    pub fn blame(&mut self) -> bool {
        self.suspect.take().is_some_and(|waiter| waiter.blame())
    }

    /// Goes on from the records alone. The dispatchers are asked for their offers again.
    pub fn rebuild(&mut self, now: Moment) {
        self.policy = ModelPolicy::clone(&self.configured);
        self.quota.reset(now, &mut self.policy);
        (self.calibration, self.slow_start) = (Calibration::default(), SlowStart::default());
        self.permits = Permits::default();
        (self.reserved, self.settled) = (Cost::default(), [0.0; 2]);
        (self.scratch, self.next_wake) = (Scratch::default(), now);
        for lane in &mut self.lanes {
            lane.forget_offers();
        }
        self.configure_lanes(now);
        self.review_all(now);

        let (mut proposed, mut undelivered) = (Vec::new(), Vec::new());
        for (permit, call) in &self.in_flight {
            self.permits.take(call.claim.lane, call.waiter.gate());
            self.reserved = self.reserved.zip(call.claim.cost, u64::saturating_add);
            if call.receipts.is_proposed {
                proposed.push((call.number, permit));
            } else if !call.waiter.was_granted(permit) {
                undelivered.push(permit);
            }
        }
        proposed.sort_unstable();
        self.proposals = proposed.into_iter().map(|(_, permit)| permit).collect();
        for permit in undelivered {
            self.settle(now, permit, &Outcome::Unsent.into());
        }
        self.announce_cooldown(now, true);
        self.take_news(now);
    }
}
