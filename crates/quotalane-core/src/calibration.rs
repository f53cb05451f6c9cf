//! Corrects a model's token estimates from the usage that its provider reports.

use crate::Tokens;

/// Each report keeps this much of the past: about the last twenty calls count.
const MEMORY: f64 = 0.95;
/// The starting belief that the heuristic is right weighs as much as one short prompt.
const PRIOR_TOKENS: f64 = 200.0;
/// A report that is off by more than this factor says more about the report than the heuristic.
const MAX_FACTOR: f64 = 4.0;
const FIRST_OUTPUT_GUESS: Tokens = Tokens(512);

/// What reported usage has taught about one model.
#[derive(Clone, Copy, Debug)]
pub struct Calibration {
    /// Decaying sums, so that long prompts weigh more: they are what fills a quota.
    estimated_text: f64,
    reported_text: f64,
    output: f64,
    replies: f64,
}

impl Default for Calibration {
    fn default() -> Self {
        Self {
            estimated_text: PRIOR_TOKENS,
            reported_text: PRIOR_TOKENS,
            output: FIRST_OUTPUT_GUESS.0 as f64,
            replies: 1.0,
        }
    }
}

impl Calibration {
    /// What a heuristic count of text is likely to be reported as.
    pub fn correct_text(&self, heuristic: Tokens) -> Tokens {
        heuristic.scaled(self.reported_text / self.estimated_text)
    }

    /// The length of a recent reply.
    pub fn typical_output(&self) -> Tokens {
        Tokens(1).scaled(self.output / self.replies)
    }

    /// Text that the heuristic counted as `heuristic` was reported as `reported`.
    pub fn learn_text(&mut self, heuristic: Tokens, reported: Tokens) {
        if heuristic == Tokens(0) || reported == Tokens(0) {
            return;
        }
        let estimated = heuristic.0 as f64;
        let reported = (reported.0 as f64).clamp(estimated / MAX_FACTOR, estimated * MAX_FACTOR);
        self.estimated_text = self.estimated_text * MEMORY + estimated;
        self.reported_text = self.reported_text * MEMORY + reported;
    }

    /// A reply had this many output tokens.
    pub fn learn_output(&mut self, reported: Tokens) {
        let plausible = self.typical_output().max(FIRST_OUTPUT_GUESS) * 100;
        self.output = self.output * MEMORY + reported.min(plausible).0 as f64;
        self.replies = self.replies * MEMORY + 1.0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn estimates_converge_on_what_is_reported() {
        let mut calibration = Calibration::default();
        for _ in 0..100 {
            calibration.learn_text(Tokens(1_000), Tokens(1_300));
            calibration.learn_output(Tokens(80));
        }

        assert_eq!(calibration.correct_text(Tokens(2_000)), Tokens(2_600));
        assert_eq!(calibration.typical_output(), Tokens(80));
    }

    #[test]
    fn an_absurd_report_moves_the_estimate_by_a_bounded_factor() {
        let mut calibration = Calibration::default();
        calibration.learn_text(Tokens(1_000), Tokens(u64::MAX));

        assert!(calibration.correct_text(Tokens(1_000)) <= Tokens(4_000));
    }
}
