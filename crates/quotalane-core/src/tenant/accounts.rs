//! Finds the account of each call, and keeps it while any call holds it.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use super::Account;
use crate::quota::Quota;
use crate::{Blocked, ModelPolicy, Moment, Reason, Refusal, Who};

/// A tenant's meters outlive its calls for as long as something is spent on them. Past this many,
/// a tenant that would need new ones has to wait for others to be forgotten.
const MAX_METERS: usize = 4_000_000;

/// The accounts of the calls that one model has now.
#[derive(Debug, Default)]
pub(crate) struct Accounts {
    /// Each with the revision that it was opened in.
    open: HashMap<Who, (u64, Weak<Account>)>,
    revision: u64,
    purge_at: usize,
}

impl Accounts {
    /// The terms or the limits have changed, so every account is opened anew when it is next needed.
    pub(crate) fn outdate(&mut self) {
        self.revision += 1;
    }

    /// `None` for a call that no terms apply to.
    pub(crate) fn get(
        &mut self,
        now: Moment,
        policy: &ModelPolicy,
        quota: &Quota,
        who: &Who,
    ) -> Result<Option<Arc<Account>>, Refusal> {
        let tenants = &policy.tenants;
        let has_terms = (who.tenant.as_deref()).is_some_and(|name| tenants.policy(name).is_some())
            || (who.feature.as_ref())
                .is_some_and(|name| tenants.feature_budgets.contains_key(name));
        if !has_terms {
            return Ok(None);
        }
        let current = self.open.get(who).filter(|it| it.0 == self.revision);
        if let Some(account) = current.and_then(|it| it.1.upgrade()) {
            return Ok(Some(account));
        }
        let before = quota.ledger.shared.meter_count();
        let account = Arc::new(Account::open(now, policy, quota, who));
        let is_listed = (who.tenant.as_ref()).is_none_or(|name| tenants.listed.contains_key(name));
        if before >= MAX_METERS && !is_listed && quota.ledger.shared.meter_count() > before {
            return Err(Refusal::Later(
                Blocked::until(Reason::QueueFull, Moment::NEVER).or_guess(now),
            ));
        }
        if self.open.len() >= self.purge_at {
            self.open
                .retain(|_, (_, account)| account.strong_count() > 0);
            self.purge_at = (self.open.len() * 2).max(32);
            self.open.shrink_to(self.purge_at);
        }
        self.open
            .insert(who.clone(), (self.revision, Arc::downgrade(&account)));
        Ok(Some(account))
    }
}
