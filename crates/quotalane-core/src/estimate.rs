//! Turns what is known about a call before it is sent into the cost to reserve.

use crate::{Calibration, Cost, TokenRule, Tokens, TokensCounted, Usage};

/// What is known about a call before it is sent. The caller's own figures come first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Estimate {
    /// All input tokens.
    pub input: Option<Tokens>,
    /// The part of the input that the provider's cache will serve.
    pub cached: Option<Tokens>,
    /// The likely output.
    pub output: Option<Tokens>,
    /// The request's cap on output.
    pub max_output: Option<Tokens>,
    /// What the request's body shows, if it was seen.
    pub inspected: Option<Inspected>,
}

/// What a request's body shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inspected {
    /// How many requests the provider counts it as.
    pub requests: u64,
    /// Input counted by a heuristic, which reported usage corrects.
    pub text: Tokens,
    /// Input counted exactly, or by the provider's rule for media.
    pub exact: Tokens,
    /// The part of `exact` that may be far too high, for files that could not be measured.
    pub guessed: Tokens,
    /// The provider adds input that the body does not hold, so its report teaches nothing.
    pub has_hidden_input: bool,
    /// Any part of the input may turn out to be cached.
    pub may_be_cached: bool,
}

impl Estimate {
    /// Whether [`reserve`](Self::reserve) and [`teach`](Self::teach) use the calibration.
    pub fn is_calibrated(&self, rule: TokenRule) -> bool {
        self.inspected.is_some()
            || !rule.reserves_output_cap
            || self.max_output.or(self.output).is_none()
    }

    /// The input that the provider is expected to report.
    pub fn input(&self, calibration: &Calibration) -> Tokens {
        let counted = |body: Inspected| calibration.correct_text(body.text) + body.exact;
        (self.input.or(self.inspected.map(counted))).unwrap_or_default()
    }

    /// The part of [`input`](Self::input) that is too unsure to refuse the call for.
    pub fn guessed_input(&self) -> Tokens {
        let counted = self.inspected.filter(|_| self.input.is_none());
        counted.map(|body| body.guessed).unwrap_or_default()
    }

    /// The cost to reserve. Guesses and the `multiplier` never push it past `largest`: only what
    /// the call is known to need can make it too large.
    pub fn reserve(
        &self,
        rule: TokenRule,
        calibration: &Calibration,
        multiplier: f64,
        largest: Cost,
    ) -> Cost {
        let input = self.input(calibration);
        let cached = self.cached.unwrap_or_default();
        let cap = self.max_output.unwrap_or(Tokens(u64::MAX));
        let known_output = match (self.output, self.max_output) {
            (_, Some(cap)) if rule.counted == TokensCounted::Reserved => Some(cap),
            (Some(output), _) => Some(output.min(cap)),
            (None, Some(cap)) if rule.reserves_output_cap => Some(cap),
            (None, None) if self.inspected.is_none() => Some(Tokens(0)),
            (None, _) => None,
        };
        let output = known_output.unwrap_or_else(|| calibration.typical_output().min(cap));
        let most_cached = match (self.cached, self.inspected) {
            (None, Some(body)) if body.may_be_cached => input,
            _ => cached,
        };

        let requests = self.inspected.map_or(1, |body| body.requests.max(1));
        let cost = |[input, cached, output]: [Tokens; 3]| {
            rule.cost(
                requests,
                Usage::new(input.0, output.0).cached_tokens(cached.0),
            )
        };
        let least = cost([
            input - self.guessed_input(),
            most_cached,
            known_output.unwrap_or_default(),
        ]);
        let likely = cost([input, cached, output].map(|tokens| tokens.scaled(multiplier)));
        likely.zip(least.zip(largest, u64::max), u64::min)
    }

    /// The usage to hold against budgets: nothing cached, and the whole output cap or else a
    /// typical reply, since calls in flight together must not be able to overspend.
    pub fn at_most(&self, calibration: &Calibration, multiplier: f64) -> Usage {
        let likely = || {
            self.output
                .unwrap_or_else(|| calibration.typical_output())
                .scaled(multiplier)
        };
        let input = self.input(calibration).scaled(multiplier);
        Usage::new(input.0, self.max_output.unwrap_or_else(likely).0)
    }

    /// Lets `calibration` learn from what the provider reported for this call.
    pub fn teach(&self, calibration: &mut Calibration, usage: Usage) {
        if let Some(body) = self.inspected
            && !body.has_hidden_input
            // With much media, an error in its price would be blamed on the text.
            && body.exact < body.text
        {
            calibration.learn_text(body.text, Tokens(usage.input_tokens) - body.exact);
        }
        if self.max_output != Some(Tokens(0)) {
            calibration.learn_output(Tokens(usage.output_tokens));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNRESERVED_CAP: TokenRule = TokenRule {
        counted: TokensCounted::Total,
        counts_cached: false,
        reserves_output_cap: false,
    };

    fn given(input: u64, max_output: u64) -> Estimate {
        Estimate {
            input: Some(Tokens(input)),
            max_output: Some(Tokens(max_output)),
            ..Estimate::default()
        }
    }

    fn tokens(estimate: Estimate, rule: TokenRule, multiplier: f64, largest: u64) -> u64 {
        let largest = Cost::from_fn(|_| largest);
        (estimate.reserve(rule, &Calibration::default(), multiplier, largest)).tokens
    }

    #[test]
    fn a_call_that_says_nothing_reserves_no_tokens() {
        assert_eq!(tokens(Estimate::default(), UNRESERVED_CAP, 1.0, 1_000), 0);
    }

    #[test]
    fn the_output_cap_is_reserved_only_where_the_provider_reserves_it() {
        let estimate = given(100, 64_000);

        assert_eq!(tokens(estimate, TokenRule::default(), 1.0, 8_000), 64_100);
        assert_eq!(tokens(estimate, UNRESERVED_CAP, 1.0, 8_000), 612);
        assert_eq!(tokens(estimate, UNRESERVED_CAP, 1.0, 300), 300);
    }

    #[test]
    fn the_multiplier_pads_a_call_but_never_makes_it_too_large() {
        let estimate = given(600, 200);

        assert_eq!(tokens(estimate, TokenRule::default(), 1.5, 8_000), 1_200);
        assert_eq!(tokens(estimate, TokenRule::default(), 1.5, 1_000), 1_000);
    }

    #[test]
    fn the_callers_cached_and_output_estimates_are_used() {
        let estimate = Estimate {
            cached: Some(Tokens(8_000)),
            output: Some(Tokens(50)),
            ..given(10_000, 4_000)
        };

        assert_eq!(tokens(estimate, UNRESERVED_CAP, 1.0, 99_000), 2_050);
        assert_eq!(tokens(estimate, TokenRule::default(), 1.0, 99_000), 10_050);
    }
}
