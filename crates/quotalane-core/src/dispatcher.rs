//! One lane's waiters: their order, their deadlines, and which of them the limiter sees.
//!
//! Input comes through [`enqueue`](Dispatcher::enqueue), [`cancel`](Dispatcher::cancel) and
//! [`on_updates`](Dispatcher::on_updates). The driver then sends the limiter what
//! [`take_offer`](Dispatcher::take_offer) gives, and does so again at
//! [`next_wake`](Dispatcher::next_wake).

mod line;
mod queues;
mod shares;

use std::collections::{BTreeMap, VecDeque};

use queues::{Queues, Record};

use crate::offer::{Ahead, BATCH, Offer, Placement, Position, Update, Updates};
use crate::{Blocked, FailPoint, LaneId, Moment, Reason, Refusal, Step, Ticket, Waiter};

/// One lane's fair queues and deadlines.
#[derive(Debug)]
pub struct Dispatcher {
    lane: LaneId,
    queues: Queues,
    /// What a predecessor left, until it is back in the queues.
    inherited: BTreeMap<Ticket, Box<Record>>,
    /// The number of the limiter's last update.
    heard: u64,
    arrived: Vec<Waiter>,
    cancelled: VecDeque<Waiter>,
    /// The next waiter to review, while all are being reviewed.
    reviewing_from: Option<Ticket>,
    cooling_until: Moment,
    /// The limiter has not yet dealt with the last full batch.
    awaits_limiter: bool,
    /// The next offer replaces all before it.
    starts_afresh: bool,
    /// The call that is being worked on, in case that ends in a panic.
    suspect: Option<Waiter>,
    fail_point: FailPoint,
}

impl Dispatcher {
    /// One that has no waiters.
    pub fn new(lane: LaneId, fail_point: FailPoint) -> Self {
        Self {
            lane,
            queues: Queues::new(fail_point.clone()),
            inherited: BTreeMap::new(),
            heard: 0,
            arrived: Vec::new(),
            cancelled: VecDeque::new(),
            reviewing_from: None,
            cooling_until: Moment::default(),
            awaits_limiter: false,
            starts_afresh: false,
            suspect: None,
            fail_point,
        }
    }

    /// A call has come while others wait. The limiter judges it, knowing what is ahead of it.
    pub fn enqueue(&mut self, waiter: &Waiter) {
        self.arrived.push(waiter.clone());
        self.fail_point.hit(Step::Queueing, Some(waiter));
    }

    /// The caller with `ticket` has [left](crate::PendingAnswer::leave).
    pub fn cancel(&mut self, now: Moment, ticket: Ticket) {
        // It may be back already, with the same ticket.
        let left = self.remove(now, ticket, |waiter| !waiter.is_waiting());
        self.cancelled.extend(left);
    }

    /// Takes in what the limiter has decided. Doing so twice does no harm.
    pub fn on_updates(&mut self, now: Moment, updates: &Updates) {
        let first = updates.last + 1 - updates.list.len() as u64;
        for (number, update) in (first..).zip(&updates.list) {
            self.queues.on_update(number);
            match update {
                Update::Placed(waiter, placement) => {
                    self.suspect = Some(waiter.clone());
                    self.place(now, waiter, *placement);
                    self.suspect = None;
                }
                Update::Left(waiter, position) => {
                    self.remove(now, waiter.ticket, |it| it.is(waiter));
                    self.queues.offer_again(position.queue(waiter));
                }
                Update::Served {
                    waiter,
                    cost,
                    weight,
                    is_in_turn,
                } => self.queues.serve(waiter, *cost, *weight, *is_in_turn),
                Update::Corrected {
                    waiter,
                    served,
                    tokens,
                } => self.queues.correct(waiter, *served, *tokens),
                Update::Clear => self.clear(),
                Update::CoolingDown(until) => self.cooling_until = *until,
                Update::ReviewAll => self.reviewing_from = Some(Ticket(0)),
                Update::OfferAll => self.start_afresh(),
                Update::Continue => self.awaits_limiter = false,
            }
        }
        self.heard = updates.last;
    }

    /// Does a batch of what is due, and gives what the limiter must hear.
    pub fn take_offer(&mut self, now: Moment) -> Option<Offer> {
        self.take_in_inherited();
        let (mut departed, mut reviews) = (Vec::new(), Vec::new());
        while !self.awaits_limiter {
            if let Some(waiter) = self.next_departure(now) {
                let ahead = self.queues.ahead_of(&waiter);
                departed.push((waiter, ahead));
            } else if let Some(ticket) = self.next_review(now) {
                reviews.extend(self.queues.offered(ticket, None));
            } else {
                break;
            }
            self.awaits_limiter = departed.len() + reviews.len() == BATCH;
        }
        let arrived: Vec<(Waiter, Ahead)> = (self.arrived.iter())
            .map(|waiter| (waiter.clone(), self.queues.ahead_of(waiter)))
            .collect();
        self.arrived.clear();
        let (fronts, asked) = (self.queues.take_fronts(), departed.len() + reviews.len());
        let is_whole = std::mem::take(&mut self.starts_afresh);
        (is_whole || asked + arrived.len() + fronts.len() > 0).then(|| Offer {
            lane: self.lane,
            heard: self.heard,
            waiting: self.queues.len() + self.inherited.len(),
            is_whole,
            fronts,
            reviews,
            departed,
            arrived,
            is_cut_short: asked == BATCH,
        })
    }

    /// When there will be something to offer. [`Moment::NEVER`] if only input can bring that about.
    pub fn next_wake(&self) -> Moment {
        if self.starts_afresh || self.queues.has_changed() || !self.inherited.is_empty() {
            Moment::default()
        } else if self.awaits_limiter {
            Moment::NEVER
        } else if self.reviewing_from.is_some() || !self.cancelled.is_empty() {
            Moment::default()
        } else {
            self.queues.next_timer()
        }
    }

    /// How many calls of `tenant` are waiting.
    pub fn waiting_of(&self, tenant: &str) -> usize {
        self.queues.waiting_of(tenant)
    }

    /// After a panic: says whether it is put down to one call, which is refused at its third.
    pub fn blame(&mut self) -> bool {
        self.suspect.take().is_some_and(|waiter| waiter.blame())
    }

    /// After a panic: keeps only the record of each waiter, and works out all else anew.
    pub fn rebuild(&mut self) {
        let queues = Queues::new(self.fail_point.clone());
        let mut records = std::mem::replace(&mut self.queues, queues).into_records();
        self.inherited.append(&mut records);
        self.reviewing_from = Some(Ticket(0));
        self.start_afresh();
    }

    /// Lets go of every waiter.
    pub fn clear(&mut self) {
        *self = Self {
            heard: self.heard,
            starts_afresh: true,
            ..Self::new(self.lane, self.fail_point.clone())
        };
    }

    fn start_afresh(&mut self) {
        (self.starts_afresh, self.awaits_limiter) = (true, false);
        self.queues.offer_all_again();
    }

    fn place(&mut self, now: Moment, waiter: &Waiter, placement: Placement) {
        let position = placement.position;
        self.queues.offer_again(position.queue(waiter));
        if self.queues.move_to(now, waiter, placement) {
            return;
        }
        let inherited = self.inherited.get(&waiter.ticket);
        let is_known = inherited.is_some_and(|it| it.waiter.is(waiter));
        if placement.arrival.is_none() && !is_known {
            // It has left since, and the limiter is about to hear.
            return;
        }
        if is_known || waiter.is_waiting() {
            // An earlier request of the same call, whose cancel is still on its way.
            let earlier = self.remove(now, waiter.ticket, |_| true);
            self.cancelled.extend(earlier.filter(|it| !it.is(waiter)));
        }
        if let Some(arrival) = placement.arrival {
            let has_place = waiter.is_retry
                || waiter.has_queued()
                || (self.queues).has_place(waiter, position.is_committed(), arrival.max_queue);
            if !has_place {
                let blocked = Blocked::until(Reason::QueueFull, arrival.retry_at);
                waiter.refuse(Refusal::Later(blocked));
            }
            if !waiter.tell_queued(arrival.reason, arrival.retry_at) {
                // The limiter may have taken it for the first of its queue.
                return self.cancelled.push_back(waiter.clone());
            }
        }
        self.queues
            .insert(Record::new(now, waiter.clone(), placement).into());
    }

    fn remove(
        &mut self,
        now: Moment,
        ticket: Ticket,
        is_it: impl Fn(&Waiter) -> bool,
    ) -> Option<Waiter> {
        let inherited = self.inherited.get(&ticket);
        if inherited.is_some_and(|it| is_it(&it.waiter)) {
            return self.inherited.remove(&ticket).map(|it| it.waiter);
        }
        let waiter = &self
            .queues
            .get(ticket)
            .filter(|it| is_it(&it.waiter))?
            .waiter;
        let outer = self.suspect.replace(waiter.clone());
        self.queues.remove(now, ticket);
        std::mem::replace(&mut self.suspect, outer)
    }

    fn take_in_inherited(&mut self) {
        for _ in 0..BATCH {
            let Some((_, record)) = self.inherited.pop_first() else {
                return;
            };
            if record.waiter.is_waiting() {
                self.suspect = Some(record.waiter.clone());
                self.queues.insert(record);
                self.suspect = None;
            }
        }
    }

    /// A waiter that would sit out its time in a cooldown is told at once.
    fn next_departure(&mut self, now: Moment) -> Option<Waiter> {
        if let Some(waiter) = self.cancelled.pop_front() {
            return Some(waiter);
        }
        let record = self.queues.next_to_expire()?;
        let waits_for_quota_until = match record.position {
            Position::Permit { .. } => record.waiter.deadline,
            Position::Line { .. } | Position::OwnLimit => record.expires,
        };
        if now < record.expires && waits_for_quota_until >= self.cooling_until {
            return None;
        }
        self.remove(now, record.waiter.ticket, |_| true)
    }

    fn next_review(&mut self, now: Moment) -> Option<Ticket> {
        if let Some(ticket) = self.queues.take_promotion(now) {
            return Some(ticket);
        }
        let from = self.reviewing_from.filter(|_| self.inherited.is_empty())?;
        let ticket = self.queues.first_from(from);
        self.reviewing_from = ticket.map(|it| Ticket(it.0.saturating_add(1)));
        ticket
    }
}
