//! Adaptive concurrency: additive increase, multiplicative decrease.

use std::num::NonZeroU32;

use crate::Concurrency;

/// A concurrency limit that grows by one per success and shrinks by a quarter per 429.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Aimd {
    limit: u32,
    /// `None` keeps the limit fixed.
    ceiling: Option<u32>,
}

impl From<Concurrency> for Aimd {
    fn from(policy: Concurrency) -> Self {
        Self {
            limit: policy.max.get(),
            ceiling: policy.adaptive_ceiling.map(NonZeroU32::get),
        }
    }
}

impl Aimd {
    /// The limit now.
    pub fn limit(self) -> u32 {
        self.limit
    }

    /// The provider served a call.
    pub fn on_success(&mut self) {
        if let Some(ceiling) = self.ceiling {
            self.limit = self.limit.saturating_add(1).min(ceiling);
        }
    }

    /// The provider answered 429.
    pub fn on_rate_limit(&mut self) {
        if self.ceiling.is_some() {
            self.limit = (self.limit - self.limit.div_ceil(4)).max(1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn aimd(limit: u32, ceiling: u32) -> Aimd {
        let ceiling = Some(ceiling);
        Aimd { limit, ceiling }
    }

    fn after_each<const N: usize>(mut aimd: Aimd, event: fn(&mut Aimd)) -> [u32; N] {
        std::array::from_fn(|_| {
            event(&mut aimd);
            aimd.limit()
        })
    }

    #[test]
    fn it_grows_by_one_up_to_the_ceiling() {
        assert_eq!(after_each(aimd(2, 4), Aimd::on_success), [3, 4, 4]);
    }

    #[test]
    fn it_shrinks_by_a_quarter_down_to_one() {
        let limits = after_each(aimd(16, 30), Aimd::on_rate_limit);

        assert_eq!(limits, [12, 9, 6, 4, 3, 2, 1, 1]);
    }
}
