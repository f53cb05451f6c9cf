//! Budgets for work that goes to a provider's batch API. It passes no limit, and ends hours later,
//! perhaps in another process, so it has no permit.

use super::Tenants;
use super::budgets::BudgetMeter;
use crate::ledger::{ModelLedger, SharedLedger};
use crate::{Moment, Spend, Who};

impl Tenants {
    /// Charges `who`'s budgets with as many of `spends` as fit, from the first on. Gives how many,
    /// and the time by which [`settle_batch`](Self::settle_batch) finds the charge.
    pub fn reserve_batch(
        &self,
        now: Moment,
        ledger: &SharedLedger,
        who: &Who,
        spends: &[Spend],
    ) -> (usize, Moment) {
        let budgets = self.open_budgets(now, &ledger.into(), who);
        let mut charged_at = now;
        let fitting = spends.iter().take_while(|spend| {
            let debits: Vec<_> = budgets.iter().map(|it| it.whole_debit(**spend)).collect();
            (ledger.debit(now, &debits)).is_ok_and(|receipt| {
                charged_at = receipt.at;
                true
            })
        });
        (fitting.count(), charged_at)
    }

    /// Corrects what was reserved at `charged_at` to what was spent.
    pub fn settle_batch(
        &self,
        now: Moment,
        ledger: &SharedLedger,
        who: &Who,
        charged_at: Moment,
        [reserved, spent]: [Spend; 2],
    ) {
        let ledger = &ledger.into();
        for budget in self.open_budgets(now, ledger, who) {
            budget.correct(now, ledger, charged_at, [reserved, spent]);
        }
    }

    /// Whether any budget applies to `who`. Asking makes a replica read them anew.
    pub fn has_budgets(&self, now: Moment, ledger: &SharedLedger, who: &Who) -> bool {
        let ledger = &ledger.into();
        let budgets = self.open_budgets(now, ledger, who);
        for budget in &budgets {
            budget.level(now, ledger);
        }
        !budgets.is_empty()
    }

    /// The tenant's, its feature's, and that feature's over all tenants.
    pub(super) fn open_budgets(
        &self,
        now: Moment,
        ledger: &ModelLedger,
        who: &Who,
    ) -> Vec<BudgetMeter> {
        let (tenant, feature) = (who.tenant.as_ref(), who.feature.as_ref());
        let terms = tenant.and_then(|name| self.policy(name));
        let of_feature = feature.and_then(|name| terms?.features.get(name));
        let lists = [
            ((tenant, None), terms.map(|it| &it.budgets)),
            ((tenant, feature), of_feature.map(|it| &it.budgets)),
            (
                (None, feature),
                feature.and_then(|it| self.feature_budgets.get(it)),
            ),
        ];
        let meters = lists.into_iter().flat_map(|(owner, budgets)| {
            let open = move |budget| BudgetMeter::open(now, ledger, owner, budget);
            budgets.into_iter().flatten().map(open)
        });
        meters.collect()
    }
}
