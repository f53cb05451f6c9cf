//! Answers a repeated request with the reply to its first: by `Idempotency-Key`, or from the cache.

mod copies;
mod identity;
mod recording;
mod shelf;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use self::copies::Copies;
use self::identity::Digest;
pub use self::identity::IDEMPOTENCY_KEY;
pub(super) use self::identity::Identity;
pub(super) use self::recording::{Recorder, Recording};
use self::shelf::Shelf;
use super::Replayed;
use crate::Error;
use crate::config::Retention;

/// One reply takes at most this part of a shelf, so that it cannot push all others out.
const LARGEST_REPLY_DIVISOR: usize = 4;
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(1);

/// The replies that a runtime keeps.
#[derive(Default)]
pub(crate) struct Replays {
    is_caching: AtomicBool,
    copies: Mutex<Copies>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// As many as there are calls. The channel closes when the call has ended.
    in_flight: HashMap<Digest, (Digest, watch::Sender<()>)>,
    answered: Shelf<Answered>,
    cache: Shelf<Arc<Recording>>,
}

struct Answered {
    request: Digest,
    /// `None` if it was too large to keep.
    reply: Option<Arc<Recording>>,
}

/// What to do with a request.
pub(super) enum Lookup {
    Replay(Arc<Recording>, Replayed),
    Send(Claim),
}

/// The right to make a call whose reply will be kept. Dropping it lets a repeat make the call.
pub(super) struct Claim {
    replays: Arc<Replays>,
    identity: Identity,
    largest_reply: usize,
    /// Its part of `Replays::copies`.
    reserved: usize,
}

impl Replays {
    pub(crate) fn configure(&self, idempotency: Retention, cache: Option<Retention>) {
        let mut state = self.state.lock();
        state.answered.retention = idempotency;
        // An alias may stand for another model now.
        state.cache = Shelf::default();
        state.cache.retention = cache.unwrap_or_default();
        self.is_caching.store(cache.is_some(), Ordering::Relaxed);
    }

    pub(super) fn is_caching(&self) -> bool {
        self.is_caching.load(Ordering::Relaxed)
    }

    /// Waits while a call with the same key is under way.
    pub(super) async fn look_up(
        self: &Arc<Self>,
        identity: Identity,
        max_wait: Option<Duration>,
    ) -> Result<Lookup, Error> {
        let joined = async {
            loop {
                match self.try_look_up(identity)? {
                    Ok(lookup) => return Ok(lookup),
                    Err(mut first) => _ = first.changed().await,
                }
            }
        };
        (timeout(max_wait.unwrap_or(Duration::MAX), joined).await).map_err(|_| {
            Error::StillInFlight {
                retry_at: Instant::now() + ASK_AGAIN_AFTER,
            }
        })?
    }

    fn try_look_up(
        self: &Arc<Self>,
        identity: Identity,
    ) -> Result<Result<Lookup, watch::Receiver<()>>, Error> {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        let check = |request| {
            let problem = "was first used for another request";
            (request == identity.request)
                .then_some(())
                .ok_or(Error::IdempotencyConflict { problem })
        };
        if let Some(answered) = identity.key.and_then(|key| state.answered.get(now, &key)) {
            check(answered.request)?;
            let problem = "was used for a call whose reply was too large to keep";
            let reply = answered
                .reply
                .clone()
                .ok_or(Error::IdempotencyConflict { problem })?;
            return Ok(Ok(Lookup::Replay(reply, Replayed::Idempotency)));
        }
        let vacancy = match identity.key.map(|key| state.in_flight.entry(key)) {
            Some(Entry::Occupied(first)) => {
                check(first.get().0)?;
                return Ok(Err(first.get().1.subscribe()));
            }
            Some(Entry::Vacant(vacancy)) => Some(vacancy),
            None => None,
        };
        let cached = identity
            .reads_cache
            .then(|| state.cache.get(now, &identity.request));
        if let Some(reply) = cached.flatten().cloned() {
            state.remember(now, identity, Some(Arc::clone(&reply)));
            return Ok(Ok(Lookup::Replay(reply, Replayed::Cache)));
        }
        if let Some(vacancy) = vacancy {
            vacancy.insert((identity.request, watch::Sender::new(())));
        }
        let for_key = identity.key.map_or(0, |_| state.answered.largest());
        let for_cache = if identity.writes_cache {
            state.cache.largest()
        } else {
            0
        };
        Ok(Ok(Lookup::Send(Claim {
            replays: Arc::clone(self),
            identity,
            largest_reply: for_key.max(for_cache),
            reserved: 0,
        })))
    }
}

impl State {
    fn remember(&mut self, now: Instant, identity: Identity, reply: Option<Arc<Recording>>) {
        let Some(key) = identity.key else { return };
        let reply = reply.filter(|reply| reply.size() <= self.answered.largest());
        let (size, request) = (reply.as_ref().map_or(0, |it| it.size()), identity.request);
        self.answered.put(
            now,
            (identity.tenant, key),
            Answered { request, reply },
            size,
        );
    }
}

impl<T> Shelf<T> {
    fn largest(&self) -> usize {
        self.retention.max_size / LARGEST_REPLY_DIVISOR
    }
}

impl Claim {
    /// Whether `more` of the reply may be copied. All copies together get as much room as a shelf.
    fn reserve(&mut self, more: usize) -> bool {
        let room = self.largest_reply * LARGEST_REPLY_DIVISOR;
        let fits = self.reserved + more <= self.largest_reply
            && (self.replays.copies.lock()).add(self.identity.tenant, more, room);
        if fits {
            self.reserved += more;
        } else {
            self.release();
        }
        fits
    }

    fn release(&mut self) {
        (self.replays.copies.lock())
            .remove(self.identity.tenant, std::mem::take(&mut self.reserved));
    }

    /// The call has succeeded. `reply` is `None` if it was too large.
    fn fulfil(self, reply: Option<Recording>) {
        let (mut state, now) = (self.replays.state.lock(), Instant::now());
        let reply = reply.map(Arc::new);
        let is_cached = self.identity.writes_cache && self.replays.is_caching();
        if let Some(reply) = reply
            .as_ref()
            .filter(|it| is_cached && it.size() <= state.cache.largest())
        {
            state.cache.put(
                now,
                (self.identity.tenant, self.identity.request),
                Arc::clone(reply),
                reply.size(),
            );
        }
        state.remember(now, self.identity, reply);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.release();
        if let Some(key) = &self.identity.key {
            self.replays.state.lock().in_flight.remove(key);
        }
    }
}
