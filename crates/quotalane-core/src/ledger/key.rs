//! A meter's name. It says what the meter counts and not how much it allows, so that what was
//! spent outlives a change of config.

use std::time::Duration;

use crate::time::nanos;
use crate::{Resource, Sharing};

/// No byte of UTF-8 is this, so no name can pass for two.
const END_OF_NAME: u8 = 0xFF;

/// Whose meter it is.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Scope<'a> {
    Model(&'a str),
    Account(&'a str),
    Quota(&'a str),
    /// A tenant's, for one model or alias.
    Tenant(&'a str, &'a str),
    /// What a tenant was promised of a model's own limits, or of those that it shares.
    Commitment(&'a str, &'a str, Option<&'a Sharing>),
    /// A tenant's, a feature's, or those of one feature of one tenant.
    Budget(Option<&'a str>, &'a str),
}

/// What the meter does for its limit.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Role<'a> {
    Main,
    Pacer,
    LaneReserve(&'a str),
    LaneCap(&'a str),
    LaneTally(&'a str),
    FeatureReserve(&'a str),
    FeatureCap(&'a str),
    Uncommitted,
    Overflow,
    Tally,
    Health(&'a str, u8),
    Money,
    Reserved { money: bool },
    Warned { money: bool },
}

/// A meter's name in a ledger.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MeterKey(Vec<u8>);

impl MeterKey {
    /// The name, which is not text.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub(super) fn set(&mut self, scope: Scope<'_>, role: Role<'_>, unit: (Resource, Duration)) {
        let (scope, owner, target) = match scope {
            Scope::Model(model) => (b'm', model, ""),
            Scope::Account(provider) => (b'a', provider, ""),
            Scope::Quota(quota) => (b'q', quota, ""),
            Scope::Tenant(tenant, target) => (b't', tenant, target),
            Scope::Commitment(tenant, model, None) => (b'c', tenant, model),
            Scope::Commitment(tenant, model, Some(Sharing::Account(_))) => (b'A', tenant, model),
            Scope::Commitment(tenant, model, Some(Sharing::Quota(_))) => (b'Q', tenant, model),
            Scope::Budget(Some(tenant), feature) => (b'b', tenant, feature),
            Scope::Budget(None, feature) => (b'f', "", feature),
        };
        let (role, part) = match role {
            Role::Main => (b'm', ""),
            Role::Pacer => (b'p', ""),
            Role::LaneReserve(lane) => (b'r', lane),
            Role::LaneCap(lane) => (b'c', lane),
            Role::LaneTally(lane) => (b'l', lane),
            Role::FeatureReserve(feature) => (b'R', feature),
            Role::FeatureCap(feature) => (b'C', feature),
            Role::Uncommitted => (b'u', ""),
            Role::Overflow => (b'o', ""),
            Role::Tally => (b't', ""),
            Role::Health(lane, count) => (b'0' + count, lane),
            Role::Money => (b'$', ""),
            Role::Reserved { money } => (if money { b'V' } else { b'v' }, ""),
            Role::Warned { money } => (if money { b'W' } else { b'w' }, ""),
        };
        self.0.clear();
        self.0.extend([scope, role, unit.0 as u8]);
        self.0.extend(nanos(unit.1).to_le_bytes());
        for name in [owner, target, part] {
            self.0.extend_from_slice(name.as_bytes());
            self.0.push(END_OF_NAME);
        }
    }
}
