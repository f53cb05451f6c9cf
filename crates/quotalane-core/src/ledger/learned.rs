//! Keeps what was learned about limits, for other models, replicas and later processes.
//!
//! A store keeps it as it keeps a cooldown: a name, a text, and an expiry by which the later entry
//! wins. Earlier releases never ask for these names, so they can share the store.

use smol_str::{SmolStr, format_smolstr};

use super::{KeptCooldown, MeterKey, Role, Scope, SharedLedger};
use crate::{Learned, Moment, Rate};

/// The name for what is learned about a limit. It is of no use once the model has another provider.
pub(crate) fn learned_name(scope: Scope<'_>, rate: Rate, provider: Option<&str>) -> SmolStr {
    let mut key = MeterKey::default();
    key.set(scope.meter(Role::Main, rate.resource, rate.per), &[]);
    format_smolstr!("learned:{}:{}", key.as_str(), provider.unwrap_or_default())
}

impl SharedLedger {
    pub(crate) fn keep_learned(
        &self,
        now: Moment,
        name: &SmolStr,
        learned: Learned,
        until: Moment,
    ) {
        let entry = KeptCooldown {
            name: name.clone(),
            until,
            quota_metric: Some(learned.to_text()),
        };
        let mut state = self.state();
        state.learned.extend(now, entry.clone());
        state.ledger.cool_down(now, entry);
    }

    /// The latest that anyone has kept under `name`, and until when, if that is later than `after`.
    pub(crate) fn learned(
        &self,
        now: Moment,
        name: &str,
        after: Moment,
    ) -> Option<(Learned, Moment)> {
        let state = self.state();
        let entries = [state.learned.get(name), state.ledger.cooldown(name)];
        let latest = entries.into_iter().flatten().max_by_key(|it| it.until)?;
        let text = latest.quota_metric.as_deref().unwrap_or_default();
        (latest.until > now.max(after)).then(|| (Learned::from_text(text), latest.until))
    }
}
