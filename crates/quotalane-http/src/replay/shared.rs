//! Makes idempotency keys hold on all replicas.

use std::time::Duration;

use quotalane_runtime::Error;
use quotalane_store::redis::Known;
use tokio::time::{Instant, sleep_until};

use super::identity::Digest;
use super::{Recording, ReplySlot, check_request, still_in_flight, too_large};

/// A repeat asks after the first call this soon, and then ever more rarely.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

impl ReplySlot {
    /// Takes the key on all replicas, or gives the reply of the one that had it first.
    pub(super) async fn share(
        &mut self,
        deadline: Option<Instant>,
    ) -> Result<Option<Recording>, Error> {
        let (Some(replies), Some(key)) = (&self.replays.shared, self.identity.key) else {
            return Ok(None);
        };
        let mut pause = FIRST_PAUSE;
        loop {
            match replies.claim(key, self.identity.request).await {
                Known::Ours(lease) => self.lease = Some(lease),
                Known::Unknown => {}
                Known::Answered(request, answer) => {
                    check_request(&self.identity, &request)?;
                    return Recording::decode(answer).map(Some).ok_or_else(too_large);
                }
                Known::InFlight(request) => {
                    check_request(&self.identity, &request)?;
                    let now = Instant::now();
                    if deadline.is_some_and(|deadline| deadline <= now) {
                        return Err(still_in_flight());
                    }
                    sleep_until(deadline.map_or(now + pause, |it| it.min(now + pause))).await;
                    pause = LONGEST_PAUSE.min(pause * 2);
                    continue;
                }
            }
            return Ok(None);
        }
    }

    /// Redis holds what this replica's cache does, so it is bounded in the same way.
    pub(super) fn publish(
        &mut self,
        reply: Option<&Recording>,
        ttl: Duration,
        evicted: Vec<Digest>,
    ) {
        if let Some(lease) = self.lease.take() {
            lease.answer(reply.map(Recording::encode).unwrap_or_default(), ttl);
        }
        if let Some(replies) = self.replays.shared.as_ref().filter(|_| !evicted.is_empty()) {
            replies.forget(evicted);
        }
    }
}
