//! Where a test can make an actor panic between two writes. Without the `chaos` feature it is
//! compiled away.

use std::fmt;

use crate::Request;

/// What an actor is in the middle of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[expect(missing_docs, reason = "the names say it")]
pub enum Step {
    Granting,
    Settling,
    Queueing,
    Removing,
    Reloading,
}

#[cfg(feature = "chaos")]
type Hook = std::sync::Arc<dyn Fn(Step, Option<&Request>) + Send + Sync>;

/// By default it does nothing.
#[derive(Clone, Default)]
pub struct FailPoint(#[cfg(feature = "chaos")] Option<Hook>);

impl FailPoint {
    /// `hook` is called at every point, with the call that the step is about if that is at hand.
    #[cfg(feature = "chaos")]
    pub fn new(hook: impl Fn(Step, Option<&Request>) + Send + Sync + 'static) -> Self {
        Self(Some(std::sync::Arc::new(hook)))
    }

    #[cfg_attr(not(feature = "chaos"), expect(unused_variables, clippy::unused_self))]
    pub(crate) fn hit(&self, step: Step, request: Option<&Request>) {
        #[cfg(feature = "chaos")]
        if let Some(hook) = &self.0 {
            hook(step, request);
        }
    }
}

impl fmt::Debug for FailPoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FailPoint").finish_non_exhaustive()
    }
}
