//! How much of a model's limit is promised to the tenants that the config lists.

use super::TenantPolicy;
use crate::share::in_proportion;
use crate::time::nanos;
use crate::{Limit, ModelPolicy};

impl ModelPolicy {
    /// All commitments on `limit`, on every model that shares it. They may exceed it.
    pub(crate) fn committed(&self, limit: &Limit) -> u64 {
        (limit.shared.as_ref()).map_or_else(|| self.promised(limit), |shared| shared.committed)
    }

    /// What listed tenants are promised of `limit` for their calls to this model.
    pub fn promised(&self, limit: &Limit) -> u64 {
        let tenants = self.tenants.listed.values();
        (tenants.map(|tenant| self.commitment(tenant, limit))).fold(0, u64::saturating_add)
    }

    /// A tenant that is promised a tenth of the requests needs about a tenth of the tokens too, so
    /// a limit that it states nothing for is committed in the same proportion as those it does.
    pub(crate) fn commitment(&self, tenant: &TenantPolicy, limit: &Limit) -> u64 {
        if tenant.limits.is_empty() || !limit.is_rate() {
            return 0;
        }
        self.stated(tenant, limit).unwrap_or_else(|| {
            let peers = self
                .limits
                .iter()
                .filter(|it| it.is_rate() && it.sharing() == limit.sharing());
            let implied = peers.filter(|peer| peer.is_daily() == limit.is_daily());
            let implied = implied.filter_map(|peer| {
                let stated = self.stated(tenant, peer)?;
                Some(in_proportion(limit.amount, stated, peer.amount))
            });
            implied.min().unwrap_or(0)
        })
    }

    /// The tenant's tightest limit of the same kind, over `limit`'s window.
    fn stated(&self, tenant: &TenantPolicy, limit: &Limit) -> Option<u64> {
        let tightest = |own: &[Limit]| {
            let alike = own.iter().filter(|own| {
                own.is_rate()
                    && own.resource == limit.resource
                    && own.is_daily() == limit.is_daily()
            });
            (alike.map(|own| in_proportion(own.amount, nanos(limit.per), nanos(own.per)))).min()
        };
        tightest(tenant.limits_for(&self.name)).or_else(|| {
            let by_alias = self
                .aliases
                .iter()
                .filter_map(|alias| tenant.limits.get(alias));
            (by_alias.filter_map(|own| tightest(own))).reduce(u64::saturating_add)
        })
    }
}
