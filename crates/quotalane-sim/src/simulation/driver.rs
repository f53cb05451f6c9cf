//! Runs a plan under one policy, on a paused clock.

use std::panic::resume_unwind;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::response::Response;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, sleep, sleep_until};

use super::SimulationError;
use super::bounds::{MAX_ATTEMPTS, MAX_CALLS, MAX_OPEN_CALLS};
use super::client::Client;
use super::feed::{Feed, Timetable, Worker};
use super::plan::{Caller, Order, Plan};
use super::recorder::{Ending, Recorder};
use crate::emulator::{Api, Generation, Provider, Rejection, in_process};

/// A worker whose call failed does not take its next job in the same instant.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// Runs `future` to its end in virtual time.
pub(super) fn in_virtual_time<T>(
    future: impl Future<Output = Result<T, SimulationError>>,
) -> Result<T, SimulationError> {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .map_err(SimulationError::Runtime)?
        .block_on(future)
}

pub(super) fn run(
    plan: &Arc<Plan>,
    client: impl Future<Output = Result<Client, SimulationError>>,
) -> Result<Recorder, SimulationError> {
    let world = in_virtual_time(async {
        let (abort, mut aborted) = mpsc::channel(1);
        let client = client.await?;
        let providers = (plan.models.iter()).map(|model| Provider::new(model.provider.clone()));
        let world = Arc::new(World {
            plan: Arc::clone(plan),
            client,
            providers: providers.collect::<Result<_, _>>()?,
            start: Instant::now(),
            recorder: Mutex::new(Recorder::new(plan)),
            calls: AtomicUsize::new(0),
            open_calls: AtomicUsize::new(0),
            attempts: AtomicUsize::new(0),
            abort,
        });
        let mut feeds = JoinSet::new();
        for feed in &plan.feeds {
            match feed {
                Feed::Timed(calls) => feeds.spawn(Arc::clone(&world).send_on_time(calls())),
                Feed::Worker(worker) => feeds.spawn(Arc::clone(&world).work(worker.clone())),
            };
        }
        tokio::select! {
            biased;
            Some(error) = aborted.recv() => return Err(error),
            () = sleep_until(world.start + plan.horizon) => {}
            _ = feeds.join_all() => {}
        }
        let models = plan.models.iter().zip(&world.providers);
        let served = models.filter_map(|(model, provider)| provider.unseen_served(&model.name));
        world.recorder.lock().unseen_served = served.reduce(f64::min);
        Ok(world)
    })?;
    // The runtime has dropped its tasks by now, and each open call has recorded itself.
    let mut recorder = world.recorder.lock();
    Ok(std::mem::replace(&mut recorder, Recorder::new(plan)))
}

/// What all calls of a run share.
struct World {
    plan: Arc<Plan>,
    client: Client,
    providers: Vec<Provider>,
    start: Instant,
    recorder: Mutex<Recorder>,
    calls: AtomicUsize,
    open_calls: AtomicUsize,
    attempts: AtomicUsize,
    abort: mpsc::Sender<SimulationError>,
}

impl World {
    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    async fn send_on_time(self: Arc<Self>, timetable: Timetable) {
        let mut calls = JoinSet::new();
        for (at, order) in timetable {
            if at > self.now() {
                sleep_until(self.start + at).await;
            }
            let call = self.open(order).await;
            calls.spawn(call.make());
            while let Some(ended) = calls.try_join_next() {
                if let Err(Ok(panic)) = ended.map_err(JoinError::try_into_panic) {
                    resume_unwind(panic);
                }
            }
        }
        calls.join_all().await;
    }

    async fn work(self: Arc<Self>, mut worker: Box<Worker>) {
        sleep_until(self.start + worker.first_call_at()).await;
        while self.now() < worker.origin.active.end
            && let Some((order, pause)) = worker.next()
        {
            match self.open(order).await.make().await {
                Ending::Served if pause.is_zero() => {}
                Ending::Served => sleep(pause).await,
                _ => sleep(pause.max(PAUSE_AFTER_FAILURE)).await,
            }
        }
    }

    async fn open(self: &Arc<Self>, order: Order) -> OpenCall {
        if self.calls.fetch_add(1, Relaxed) >= MAX_CALLS {
            return self.give_up(SimulationError::TooManyCalls).await;
        }
        if self.open_calls.fetch_add(1, Relaxed) >= MAX_OPEN_CALLS {
            return self.give_up(SimulationError::TooManyOpenCalls).await;
        }
        self.recorder.lock().call(order.caller);
        OpenCall {
            world: Arc::clone(self),
            order,
            began: self.now(),
            if_cut_off: Mutex::new(Some((Ending::Waiting, self.plan.horizon))),
        }
    }

    /// Ends the whole run, and never returns.
    async fn give_up<T>(&self, error: SimulationError) -> T {
        // A full channel holds an earlier error, which is as good.
        let _ = self.abort.try_send(error);
        std::future::pending().await
    }
}

/// A call from the moment that it is wanted.
pub(super) struct OpenCall {
    world: Arc<World>,
    pub(super) order: Order,
    began: Duration,
    /// What to record if the run ends now, and until when it has waited. `None` once recorded.
    if_cut_off: Mutex<Option<(Ending, Duration)>>,
}

impl OpenCall {
    pub(super) fn caller(&self) -> &Caller {
        &self.plan().callers[self.order.caller]
    }

    pub(super) fn plan(&self) -> &Plan {
        &self.world.plan
    }

    pub(super) fn wall_time(&self) -> Timestamp {
        let now = self.plan().wall_time.checked_add(self.world.now());
        now.unwrap_or(Timestamp::MAX)
    }

    async fn make(self) -> Ending {
        let call = Arc::new(self);
        let Err(cause) = call.world.client.make(&call).await else {
            return Ending::Served;
        };
        call.end(Ending::Failed(cause), call.world.now());
        Ending::Failed(cause)
    }

    /// The model's index in the plan. One that the plan lacks ends the run.
    pub(super) async fn find_model(&self, name: &str) -> usize {
        let mut models = self.plan().models.iter();
        if let Some(index) = models.position(|model| model.name == name) {
            return index;
        }
        let model = name.to_owned();
        let error = SimulationError::NotEmulated { model };
        self.world.give_up(error).await
    }

    /// Makes one attempt at `model`, which answers in the words of `api`.
    pub(super) async fn exchange(&self, model: usize, api: Api) -> Response {
        let request = self.plan().models[model].request(&self.order);
        let verdict = self.send(model).await;
        let (provider, now) = (&self.world.providers[model], self.wall_time());
        in_process::reply(provider, api, &request, self.order.is_stream, verdict, now).await
    }

    /// Makes one attempt at `model`, as far as the provider's verdict.
    pub(super) async fn send(&self, model: usize) -> Result<Generation, Rejection> {
        let Self { world, order, .. } = self;
        if world.attempts.fetch_add(1, Relaxed) >= MAX_ATTEMPTS {
            return world.give_up(SimulationError::TooManyCalls).await;
        }
        let sent = world.now();
        *self.if_cut_off.lock() = Some((Ending::Travelling, sent));
        let request = world.plan.models[model].request(order);
        let provider = &world.providers[model];
        let mut verdict = provider.begin(&request).await;
        *self.if_cut_off.lock() = Some((Ending::Waiting, world.plan.horizon));

        let (now, caller) = (world.now(), order.caller);
        match &mut verdict {
            Err(Rejection::Refused(_)) => world.recorder.lock().rate_limited(now, caller, model),
            Err(Rejection::Overloaded) => world.recorder.lock().overloaded(caller, model),
            Ok(generation) => {
                let charge = world.plan.models[model].charge(order);
                world.recorder.lock().accepted(now, order, model, charge);
                self.end(Ending::Served, sent);
                generation.takes = order.takes;
            }
        }
        verdict
    }

    fn end(&self, ending: Ending, waited_until: Duration) {
        *self.if_cut_off.lock() = None;
        let mut recorder = self.world.recorder.lock();
        recorder.ended(self.order.caller, self.began..waited_until, ending);
    }
}

impl Drop for OpenCall {
    /// A call that the run cut off counts with its wait so far, so that starving it hides nothing.
    fn drop(&mut self) {
        self.world.open_calls.fetch_sub(1, Relaxed);
        if let Some((ending, waited_until)) = *self.if_cut_off.get_mut() {
            self.end(ending, waited_until);
        }
    }
}
