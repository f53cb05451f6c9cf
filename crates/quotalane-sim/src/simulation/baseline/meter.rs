//! The two meters that people write by hand: a token bucket and a log of the last window.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::Share;
use crate::emulator::{Charge, Limit};

pub(super) struct Meter {
    pub(super) limit: Limit,
    rule: Rule,
    spent: Spent,
}

/// Who may take how much of a meter.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    /// Only the top lane may take the last so many percent.
    Floor(u8),
    /// The same, but a call that is larger than its lane's part goes once nothing is spent.
    FloorOrDebt(u8),
    /// The top lane pays into it, but does not wait on it. The others may run it into debt.
    Pacer,
}

enum Spent {
    Bucket { level: f64, as_of: Instant },
    Window(Window),
}

/// Charges are numbered from zero, so that a refund finds its own.
#[derive(Default)]
struct Window {
    charges: VecDeque<(Instant, u64)>,
    expired: usize,
    used: u128,
}

impl Meter {
    pub(super) fn bucket(limit: Limit, rule: Rule) -> Self {
        let (level, as_of) = (limit.amount as f64, Instant::now());
        let spent = Spent::Bucket { level, as_of };
        Self { limit, rule, spent }
    }

    pub(super) fn window(limit: Limit, rule: Rule) -> Self {
        let spent = Spent::Window(Window::default());
        Self { limit, rule, spent }
    }

    /// How much must be free for a call to go. `None` if it does not wait on this meter.
    pub(super) fn needs(&self, is_top: bool, charge: Charge) -> Option<u64> {
        let (floor, most) = match self.rule {
            Rule::Floor(percent) => (percent, u64::MAX),
            Rule::FloorOrDebt(percent) => (percent, self.limit.amount),
            Rule::Pacer if is_top => return None,
            Rule::Pacer => (0, self.limit.amount),
        };
        let floor = Share::percent(if is_top { 0 } else { floor }).of(self.limit.amount);
        Some(charge.of(self.limit.unit).saturating_add(floor).min(most))
    }

    /// `None` if `amount` is free now, or else when to look again.
    pub(super) fn blocked_until(&mut self, now: Instant, amount: u64) -> Option<Instant> {
        self.advance(now);
        match &self.spent {
            Spent::Bucket { level, .. } => {
                let missing_share = (amount as f64 - level) / self.limit.amount as f64;
                // At least a tick, or rounding could make a waiter spin.
                let refill = || self.limit.per.mul_f64(missing_share.min(1.0));
                (missing_share > 0.0).then(|| now + refill().max(Duration::from_millis(1)))
            }
            Spent::Window(window) => {
                let is_full = window.used + u128::from(amount) > self.limit.amount.into();
                let (expires, _) = window.charges.front().filter(|_| is_full)?;
                Some(*expires)
            }
        }
    }

    pub(super) fn charge(&mut self, now: Instant, amount: u64) {
        match &mut self.spent {
            Spent::Bucket { level, .. } => *level -= amount as f64,
            Spent::Window(window) => {
                // The provider's window starts later than ours, by the trip.
                let expires = now + self.limit.per + self.limit.per / 200;
                window.charges.push_back((expires, amount));
                window.used += u128::from(amount);
            }
        }
    }

    /// Corrects the charge with this number from `reserved` to `actual`.
    pub(super) fn amend(&mut self, now: Instant, number: usize, reserved: u64, actual: u64) {
        self.advance(now);
        match &mut self.spent {
            Spent::Bucket { level, .. } => {
                let full = self.limit.amount as f64;
                *level = (*level + reserved as f64 - actual as f64).clamp(level.min(-full), full);
            }
            Spent::Window(window) => {
                let place = number.checked_sub(window.expired);
                if let Some((_, amount)) = place.and_then(|it| window.charges.get_mut(it)) {
                    window.used = window.used - u128::from(*amount) + u128::from(actual);
                    *amount = actual;
                }
            }
        }
    }

    fn advance(&mut self, now: Instant) {
        match &mut self.spent {
            Spent::Bucket { level, as_of } => {
                let full = self.limit.amount as f64;
                let windows = now.duration_since(*as_of).div_duration_f64(self.limit.per);
                *level = full.min(*level + full * windows);
                *as_of = now;
            }
            Spent::Window(window) => {
                while let Some((_, amount)) = window.charges.pop_front_if(|it| it.0 <= now) {
                    window.used -= u128::from(amount);
                    window.expired += 1;
                }
            }
        }
    }
}
