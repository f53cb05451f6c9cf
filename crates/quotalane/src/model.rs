//! One model's books, and the addresses of the actors that keep them.

mod application;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use quotalane_core::{
    Answer, Calibration, Cost, LaneId, ModelPolicy, Moment, Outcome, Retries, Scheduler,
};
use smol_str::SmolStr;
use tokio::sync::{Semaphore, oneshot};

use crate::actors::{Address, Feedback, Letter, LimiterMessage};
use crate::config::ModelConfig;
use crate::context::Context;
use crate::telemetry::ModelMetrics;
pub(crate) use application::{Application, Progress};

/// ractor's mailboxes are unbounded, so each lane may have only this many unread requests. It is
/// also the most that a new call can find ahead of it from any other lane.
const UNREAD_PER_LANE: usize = 256;

/// How the scheduler reaches a waiting caller.
pub(crate) type Waiter = oneshot::Sender<Answer>;

pub(crate) struct Model {
    pub(crate) name: SmolStr,
    pub(crate) config: ModelConfig,
    pub(crate) context: Arc<Context>,
    pub(crate) limiter: Address<LimiterMessage>,
    pub(crate) adaptive: Option<Address<Feedback>>,
    pub(crate) retries: Mutex<Retries>,
    pub(crate) calibration: Mutex<Calibration>,
    pub(crate) metrics: ModelMetrics,
    desks: Vec<Desk>,
    /// Held for one bounded step of the scheduler, never across an `await` or a user's code.
    books: Mutex<Books>,
}

/// Where a lane's calls come in.
pub(crate) struct Desk {
    pub(crate) dispatcher: Address<Application>,
    pub(crate) largest_call: Cost,
    pub(crate) unread: Arc<Semaphore>,
    /// A hint for routing: either actor can take any call.
    has_line: AtomicBool,
}

struct Books {
    scheduler: Scheduler<Waiter>,
    /// Time never goes back for the scheduler, even if a thread reads another clock.
    now: Moment,
    /// When each actor is known to wake by.
    limiter_wakes: Moment,
    dispatcher_wakes: Vec<Moment>,
}

/// The actor that is working on the books.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Turn {
    Limiter,
    Dispatcher(LaneId),
}

impl Model {
    /// `label` is the model's name in metrics, or `None` if it has to share one.
    pub(crate) fn new(
        context: &Arc<Context>,
        name: SmolStr,
        config: ModelConfig,
        label: Option<SmolStr>,
    ) -> Self {
        let mut hasher = DefaultHasher::new();
        (context.seed, &name).hash(&mut hasher);
        let seed = hasher.finish();
        let policy = &config.policy;
        let limiter = Address::new();
        let named = ModelPolicy {
            name: name.clone(),
            ..policy.clone()
        };
        let scheduler = Scheduler::new(
            context.clock.now(),
            named,
            &context.ledger,
            limiter.waker(),
            seed,
        );
        let desk = |lane| Desk {
            dispatcher: Address::new(),
            largest_call: scheduler.largest_call(LaneId(lane)),
            unread: Arc::new(Semaphore::new(UNREAD_PER_LANE)),
            has_line: AtomicBool::new(false),
        };
        let ceiling = policy.concurrency.and_then(|limit| limit.adaptive_ceiling);
        Self {
            name,
            context: Arc::clone(context),
            limiter,
            adaptive: ceiling.map(|_| Address::new()),
            retries: Mutex::new(Retries::new(policy.retry, !seed)),
            calibration: Mutex::default(),
            metrics: ModelMetrics::new(label, &context.lane_names),

            desks: (0..policy.lanes.len()).map(desk).collect(),
            books: Mutex::new(Books {
                scheduler,
                now: Moment::default(),
                limiter_wakes: Moment::NEVER,
                dispatcher_wakes: vec![Moment::NEVER; policy.lanes.len()],
            }),
            config,
        }
    }

    pub(crate) fn lane_ids(&self) -> impl Iterator<Item = LaneId> + use<> {
        (0..self.desks.len()).map(LaneId)
    }

    pub(crate) fn desk(&self, lane: LaneId) -> &Desk {
        &self.desks[lane.0]
    }

    /// Lets an actor work on the scheduler, and says when that actor must wake next.
    pub(crate) fn take_turn(
        &self,
        turn: Turn,
        work: impl FnOnce(&mut Scheduler<Waiter>, Moment),
    ) -> Moment {
        let mut books = self.books.lock();
        self.work_on(&mut books, Some(turn), work);
        match turn {
            Turn::Limiter => books.limiter_wakes,
            Turn::Dispatcher(lane) => books.dispatcher_wakes[lane.0],
        }
    }

    /// For what must work while the actors are down, or take effect at once. It never grants.
    pub(crate) fn with_scheduler<T>(
        &self,
        work: impl FnOnce(&mut Scheduler<Waiter>, Moment) -> T,
    ) -> T {
        self.work_on(&mut self.books.lock(), None, work)
    }

    pub(crate) fn suspend(&self, until: Moment) {
        self.with_scheduler(|scheduler, now| scheduler.suspend(now, until));
    }

    fn work_on<T>(
        &self,
        books: &mut Books,
        turn: Option<Turn>,
        work: impl FnOnce(&mut Scheduler<Waiter>, Moment) -> T,
    ) -> T {
        let now = self.context.clock.now().max(books.now);
        books.now = now;
        let scheduler = &mut books.scheduler;
        let result = work(scheduler, now);

        while let Some((waiter, answer)) = scheduler.poll_answer() {
            if let Err(Ok(unwanted)) = waiter.send(answer) {
                scheduler.settle(now, unwanted.permit, Outcome::Unsent.into());
            }
        }
        let is_turn = turn == Some(Turn::Limiter);
        keep_awake(
            &self.limiter,
            &mut books.limiter_wakes,
            scheduler.next_wake(),
            is_turn,
        );
        for (lane, desk) in self.lane_ids().zip(&self.desks) {
            let (wakes, due) = (
                &mut books.dispatcher_wakes[lane.0],
                scheduler.next_expiry(lane),
            );
            keep_awake(
                &desk.dispatcher,
                wakes,
                due,
                turn == Some(Turn::Dispatcher(lane)),
            );
            let has_line = scheduler.has_line(lane);
            if desk.has_line.load(Ordering::Relaxed) != has_line {
                desk.has_line.store(has_line, Ordering::Relaxed);
            }
        }
        scheduler.take_notices();
        if scheduler.is_drained() {
            self.context.drained.notify_waiters();
        }
        result
    }
}

/// The actor whose turn it is sets its own alarm. Any other is woken if its alarm is too late.
fn keep_awake<M: Letter>(actor: &Address<M>, wakes: &mut Moment, due: Moment, is_turn: bool) {
    if is_turn {
        *wakes = due;
    } else if due < *wakes {
        *wakes = Moment::default();
        actor.wake();
    }
}
