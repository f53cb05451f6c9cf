//! One batch's course, which polls advance in place of time.

use jiff::Timestamp;
use serde_json::Value;

use super::{Api, BatchFault, invalid, item::Item};
use crate::emulator::server::wire::Problem;

/// A batch as its request describes it.
#[derive(Debug)]
pub(super) struct Draft {
    pub(super) items: Vec<Item>,
    /// An object of the fields that every description of the batch repeats.
    pub(super) echo: Value,
    /// What is wrong with the input file. OpenAI makes the batch anyway, and then fails it.
    pub(super) errors: Vec<Value>,
}

#[derive(Debug)]
pub(super) struct Batch {
    pub(super) api: Api,
    pub(super) id: String,
    pub(super) draft: Draft,
    pub(super) fault: Option<BatchFault>,
    pub(super) state: State,
    pub(super) created: Timestamp,
    pub(super) cancelled: Option<Timestamp>,
    pub(super) ended: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) enum State {
    New,
    Running,
    Cancelling,
    Completed,
    Failed,
    Expired,
    Cancelled,
}

pub(super) enum Outcome<'a> {
    Replied(&'a str),
    Errored(Problem),
    Expired,
    Cancelled,
}

impl Batch {
    pub(super) fn new(api: Api, number: usize, draft: Draft, fault: Option<BatchFault>) -> Self {
        let prefix = match api {
            Api::OpenAi => "batch_",
            Api::Anthropic => "msgbatch_",
            Api::Gemini => "b",
        };
        Self {
            api,
            id: format!("{prefix}{number}"),
            draft,
            fault,
            state: State::New,
            created: Timestamp::now(),
            cancelled: None,
            ended: None,
        }
    }

    pub(super) fn poll(&mut self) {
        let ending = match (self.state, &self.fault) {
            (State::New, _) => {
                self.state = State::Running;
                return;
            }
            (State::Cancelling, _) => State::Cancelled,
            (State::Running, Some(BatchFault::Held(latch))) if !latch.is_released() => return,
            (State::Running, _) if !self.draft.errors.is_empty() => State::Failed,
            (State::Running, Some(BatchFault::Failed)) => State::Failed,
            (State::Running, Some(BatchFault::Expired { .. })) => State::Expired,
            (State::Running, _) => State::Completed,
            _ => return,
        };
        self.state = ending;
        self.ended = Some(Timestamp::now());
    }

    pub(super) fn cancel(&mut self) -> Result<(), Problem> {
        if self.ended.is_some() {
            return Err(invalid("cannot cancel a batch that has ended"));
        }
        self.state = State::Cancelling;
        self.cancelled.get_or_insert_with(Timestamp::now);
        Ok(())
    }

    /// Empty until the batch ends. Last item first, to catch a client that matches by position.
    pub(super) fn results(&self) -> impl Iterator<Item = (&Item, Outcome<'_>)> {
        let items = match self.ended {
            Some(_) => self.draft.items.as_slice(),
            None => &[],
        };
        let result = |(place, item)| (item, self.outcome(place, item));
        items.iter().enumerate().rev().map(result)
    }

    pub(super) fn count(&self, wanted: impl Fn(&Outcome<'_>) -> bool) -> usize {
        self.results()
            .filter(|(_, outcome)| wanted(outcome))
            .count()
    }

    fn outcome<'a>(&self, place: usize, item: &'a Item) -> Outcome<'a> {
        match (&self.fault, &item.reply) {
            _ if self.state == State::Cancelled => Outcome::Cancelled,
            (Some(BatchFault::Failed), _) => Outcome::Errored(Problem::Internal),
            (Some(BatchFault::Expired { finished }), _) if place >= *finished => Outcome::Expired,
            (Some(BatchFault::ItemErrors { every }), _) if (place + 1).is_multiple_of(*every) => {
                Outcome::Errored(Problem::Internal)
            }
            (_, Ok(reply)) => Outcome::Replied(reply),
            (_, Err(reason)) => Outcome::Errored(invalid(reason)),
        }
    }
}
