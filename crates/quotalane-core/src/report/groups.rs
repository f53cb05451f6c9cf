//! Sorts attempts by names that come from outside, in bounded memory.

use foldhash::HashMap;
use serde::Serialize;
use smol_str::SmolStr;

use super::Counts;
use crate::Moment;

const MAX_NAME_BYTES: usize = 256;

/// The part of a name that is logged and reported.
#[inline]
pub fn clip(name: &str) -> &str {
    &name[..name.floor_char_boundary(MAX_NAME_BYTES)]
}

crate::named_variants! {
    /// What a report has one row for.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
    #[non_exhaustive]
    pub enum GroupBy: Display {
        /// The `feature` tag.
        Feature = "feature",
        /// The `tenant` tag.
        Tenant = "tenant",
        /// The lane.
        Lane = "lane",
        /// The `prompt_version` tag.
        PromptVersion = "prompt_version",
    }
}

impl GroupBy {
    pub(super) const ALL: [Self; 4] =
        [Self::Feature, Self::Tenant, Self::Lane, Self::PromptVersion];
}

/// One attempt, and whose it was.
#[derive(Clone, Copy, Debug)]
pub struct Sample<'a> {
    /// When its wait ended, which is when it was charged.
    pub at: Moment,
    /// The model whose quota it used.
    pub model: &'a str,
    /// Its lane.
    pub lane: &'a str,
    /// Its feature.
    pub feature: Option<&'a str>,
    /// Its tenant.
    pub tenant: Option<&'a str>,
    /// Its prompt version.
    pub prompt_version: Option<&'a str>,
    /// What it adds.
    pub counts: Counts,
}

impl<'a> Sample<'a> {
    pub(super) fn key(&self, by: GroupBy) -> Key<'a> {
        let tag = match by {
            GroupBy::Feature => self.feature,
            GroupBy::Tenant => self.tenant,
            GroupBy::Lane => Some(self.lane),
            GroupBy::PromptVersion => self.prompt_version,
        };
        tag.map_or(Key::Untagged, Key::Named)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Key<'a> {
    Named(&'a str),
    Untagged,
    /// The names that there was no room for.
    Other,
}

impl Key<'_> {
    pub(super) fn name(self) -> Option<String> {
        match self {
            Self::Named(name) => Some(name.to_owned()),
            Self::Untagged | Self::Other => None,
        }
    }
}

/// A `T` for each name.
#[derive(Clone, Debug, Default)]
pub(super) struct Groups<T> {
    pub(super) named: HashMap<SmolStr, T>,
    untagged: T,
    pub(super) other: T,
}

impl<T: Default> Groups<T> {
    /// A new name joins the others unless it `finds_room`.
    #[inline]
    pub(super) fn update(
        &mut self,
        key: Key<'_>,
        finds_room: impl FnOnce() -> bool,
        change: impl FnOnce(&mut T),
    ) {
        let group = match key {
            Key::Untagged => &mut self.untagged,
            Key::Other => &mut self.other,
            Key::Named(name) => match self.named.get_mut(clip(name)) {
                Some(group) => group,
                None if finds_room() => self.named.entry(clip(name).into()).or_default(),
                None => &mut self.other,
            },
        };
        change(group);
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Key<'_>, &T)> {
        let named = self.named.iter().map(|(name, it)| (Key::Named(name), it));
        named.chain([(Key::Untagged, &self.untagged), (Key::Other, &self.other)])
    }

    /// Shows every group to `keep`, and says how many names it has turned down.
    pub(super) fn retain(&mut self, mut keep: impl FnMut(&mut T) -> bool) -> usize {
        keep(&mut self.untagged);
        keep(&mut self.other);
        let before = self.named.len();
        self.named.retain(|_, group| keep(group));
        self.named.shrink_to(2 * self.named.len());
        before - self.named.len()
    }
}
