use std::{collections::BTreeMap, ops::Range, time::Duration};

use tokio::time::Instant;

use super::{
    Charge, Config, ConfigError, Level, Limit, Refusal, account::Account, history::History,
};
use crate::Share;

const MAX_UNLISTED_MODELS: usize = 1_024;
/// Over eight hours at 1,000 requests a minute.
const REMEMBERED_CHARGES: usize = 1 << 19;

/// Running counts over all models. The unseen consumer is in none of them.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Totals {
    /// Calls that fitted.
    pub accepted: u64,
    /// Calls that did not fit. Scripted faults are not counted.
    pub refused: u64,
    /// Calls turned away during an [`Overload`](super::Overload), which never reach the books.
    pub overloaded: u64,
    /// All that accepted calls were charged.
    pub charged: Charge,
    /// Accepted calls that have not ended.
    pub in_flight: u64,
    /// The most calls that were ever in flight together.
    pub peak_concurrency: u64,
}

/// A provider's record of what each model has spent. No I/O; time is an argument.
///
/// An instant earlier than one already seen is read as the later one.
#[derive(Debug)]
pub struct Books {
    opened: Instant,
    age: Duration,
    default_limits: Vec<Limit>,
    unseen_share: Share,
    account_numbers: BTreeMap<String, usize>,
    accounts: Vec<Account>,
    max_accounts: usize,
    history: History,
    pub(super) totals: Totals,
}

impl Books {
    /// Opens the books with nothing spent, on the config's limits and unseen share.
    pub fn new(now: Instant, config: &Config) -> Result<Self, ConfigError> {
        config.validate()?;
        let open = |limits: &Vec<Limit>| Account::new(limits, config.unseen_share);
        Ok(Self {
            opened: now,
            age: Duration::ZERO,
            default_limits: config.limits.clone(),
            unseen_share: config.unseen_share,
            account_numbers: config.models.keys().cloned().zip(0..).collect(),
            accounts: config.models.values().map(open).collect(),
            max_accounts: config.models.len() + MAX_UNLISTED_MODELS,
            history: History::new(REMEMBERED_CHARGES),
            totals: Totals::default(),
        })
    }

    /// Charges a call to all of the model's limits, or to none.
    ///
    /// An accepted call is in flight until [`finish`](Self::finish).
    pub fn admit(&mut self, now: Instant, model: &str, charge: Charge) -> Result<(), Refusal> {
        self.admit_holding(now, model, charge, Charge::default())
    }

    /// Also takes `held` from the limits, until it is [released](Self::release). It is in no total.
    pub(super) fn admit_holding(
        &mut self,
        now: Instant,
        model: &str,
        charge: Charge,
        held: Charge,
    ) -> Result<(), Refusal> {
        let found = self.account_at(now, model);
        let verdict = found.and_then(|it| self.accounts[it].check(charge + held).map(|()| it));
        let account = verdict.inspect_err(|_| self.totals.refused += 1)?;
        self.accounts[account].charge(held);
        self.post(account, charge);
        self.totals.accepted += 1;
        self.totals.in_flight += 1;
        self.totals.peak_concurrency = self.totals.peak_concurrency.max(self.totals.in_flight);
        Ok(())
    }

    pub(super) fn release(&mut self, now: Instant, model: &str, since: Instant, held: Charge) {
        if held != Charge::default()
            && let Ok(account) = self.account_at(now, model)
        {
            let since = self.age_at(since);
            self.accounts[account].refund(since, held);
        }
    }

    /// Ends an accepted call and charges what it still owes, into debt if need be.
    pub fn finish(&mut self, now: Instant, model: &str, owed: Charge) {
        self.totals.in_flight = self.totals.in_flight.saturating_sub(1);
        if owed != Charge::default()
            && let Ok(account) = self.account_at(now, model)
        {
            self.post(account, owed);
        }
    }

    /// How much is left of each of the model's limits.
    pub fn levels(&mut self, now: Instant, model: &str) -> Vec<Level> {
        self.account_at(now, model)
            .map(|account| self.accounts[account].levels())
            .unwrap_or_default()
    }

    /// How much of what it wanted so far the unseen consumer got, on the model's limit where that
    /// is least. `None` if it wanted nothing.
    pub fn unseen_served(&mut self, now: Instant, model: &str) -> Option<f64> {
        let account = self.account_at(now, model).ok()?;
        self.accounts[account].unseen_served()
    }

    /// The counts so far.
    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// What the model was charged from the start of `period` until just before its end.
    ///
    /// `None` if the period reaches back past the last half million charges.
    pub fn charged_between(&self, model: &str, period: Range<Instant>) -> Option<Charge> {
        let Some(&account) = self.account_numbers.get(model) else {
            return Some(Charge::default());
        };
        self.history
            .sum(account, self.age_at(period.start)..self.age_at(period.end))
    }

    fn age_at(&self, instant: Instant) -> Duration {
        instant.saturating_duration_since(self.opened)
    }

    /// Finds or opens the model's account and brings it up to date.
    fn account_at(&mut self, now: Instant, model: &str) -> Result<usize, Refusal> {
        self.age = self.age.max(self.age_at(now));
        let known = self.account_numbers.get(model).copied();
        let account = known.unwrap_or(self.accounts.len());
        if account == self.max_accounts {
            return Err(Refusal::TooManyModels);
        } else if known.is_none() {
            let opened = Account::new(&self.default_limits, self.unseen_share);
            self.accounts.push(opened);
            self.account_numbers.insert(model.to_owned(), account);
        }
        self.accounts[account].advance(self.age);
        Ok(account)
    }

    fn post(&mut self, account: usize, charge: Charge) {
        self.accounts[account].charge(charge);
        self.history.record(self.age, account, charge);
        self.totals.charged = self.totals.charged + charge;
    }
}
