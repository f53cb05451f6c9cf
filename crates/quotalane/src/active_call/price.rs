//! What a call reserves on one model.

use quotalane_core::{Calibration, Cost, LaneId, Spend, TokenRule};

use crate::call::Options;
use crate::registry::Target;

pub(crate) struct Price {
    pub(crate) rule: TokenRule,
    /// Against limits.
    pub(crate) cost: Cost,
    /// Against budgets.
    pub(crate) spend: Spend,
    /// The input that is expected, to compare with what is reported.
    pub(crate) expected_input: u64,
}

impl Price {
    pub(crate) fn new(target: &Target, lane: LaneId, options: &Options) -> Self {
        let (config, estimate) = (&target.config, &options.estimate);
        let seen = (options.seen.as_ref()).map(|(api, host)| (*api, host.as_deref()));
        let rule = config.token_rule(target.upstream_name(), seen);
        let calibration = if estimate.is_calibrated(rule) {
            *target.calibration.lock()
        } else {
            Calibration::default()
        };
        let mut largest = target.largest_call(lane);
        largest.tokens = largest.tokens.min(options.rare().tpm.unwrap_or(u64::MAX));
        let multiplier = config.estimate_multiplier;
        Self {
            rule,
            cost: estimate.reserve(rule, &calibration, multiplier, largest),
            spend: target.spend(estimate.at_most(&calibration, multiplier)),
            expected_input: estimate.input(&calibration).0,
        }
    }
}
