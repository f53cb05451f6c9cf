//! What a replica and its store say to each other. All times are on the store's clock.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::Moment;
use crate::ledger::{Claim, KeptCooldown, MeterId, Precedence};
use crate::meter::{Level, MeterSpec, Spent};

/// Names one run of one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReplicaId(pub u64);

/// When the store last began anew, because it was empty or had lost writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch(pub Moment);

/// The replicas that are alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Census {
    /// How many, this one included.
    pub count: u64,
    /// How many of them have a lesser id than this one.
    pub rank: u64,
}

/// What kind of batch it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contact {
    /// It carries nothing, asks what became of the last batch, and keeps that from being applied
    /// later.
    Greeting,
    /// An ordinary one.
    Work,
    /// It also says that this replica is alive and that the store has all it spent, and asks who
    /// else has said so since this moment.
    Beat(Moment),
    /// The replica is stopping.
    Farewell,
}

/// All that a replica has to tell and ask, to be applied in one atomic step.
#[derive(Debug)]
pub struct Batch {
    /// What kind it is.
    pub contact: Contact,
    /// A batch with the same one is a repeat, and is applied only once.
    pub sequence: u64,
    /// The last batch that the store is known to have applied.
    pub acknowledged: u64,
    /// Nothing is applied if the store's is another.
    pub epoch: Epoch,
    /// The latest time that the store has told. Its clock must not go back behind that.
    pub not_before: Moment,
    /// About what time it is.
    pub now: Moment,
    /// The meters to change or read, each once.
    pub meters: Vec<MeterUpdate>,
    /// Cooldowns that began here.
    pub cooldowns: Vec<KeptCooldown>,
    /// When the store's cooldowns last changed, as far as this replica knows.
    pub cooldowns_known: Moment,
    pub(super) parts: Vec<Part>,
    pub(super) proposals: Vec<Range<usize>>,
    /// The parts that are left out because their meters rest, each with its proposal's number.
    pub(super) deferred: Vec<(usize, MeterId, u64)>,
    /// On the replica's own clock.
    pub(super) sent: Moment,
}

/// What a batch says of one meter. It is applied in this order, and before the proposals.
#[derive(Debug)]
pub struct MeterUpdate {
    /// Its [name](crate::ledger::MeterKey).
    pub key: Arc<str>,
    /// Its shape in this replica's config.
    pub spec: MeterSpec,
    /// The [version](MeterState::version) that this replica has.
    pub known: Moment,
    /// A version from an earlier epoch, with what was spent then. Of all replicas' copies the
    /// latest counts.
    pub copy: Option<(Moment, Spent)>,
    /// What was decided here.
    pub changes: Vec<Change>,
    /// This replica's calls in flight. It renews their lease.
    pub held: u64,
    /// What this replica's first waiter needs.
    pub claim: Option<Claim>,
    pub(super) id: MeterId,
}

/// A change that is made whatever the meter's level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// So much was spent at that time.
    Charge(Moment, u64),
    /// So much comes back of the charge at that time.
    Refund(Moment, u64),
}

/// One meter's part in a proposal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    /// Its place in [`Batch::meters`].
    pub meter: usize,
    /// How much to take.
    pub amount: u64,
    /// The most that may be spent, or claimed with a lesser precedence, before it is taken.
    pub most_used: Option<Level>,
    /// Its own. Between equals, the lesser replica goes first.
    pub precedence: Precedence,
}

/// The store's answer to a batch.
#[derive(Debug)]
pub struct Reply {
    /// Its time.
    pub now: Moment,
    /// Its epoch.
    pub epoch: Epoch,
    /// The sequence of this replica's last batch that it applied.
    pub applied: u64,
    /// When it did.
    pub applied_at: Moment,
    /// Whether each of that batch's proposals stands.
    pub verdicts: Vec<bool>,
    /// After a beat: who is alive, and how many of them have beaten since the moment asked for.
    pub census: Option<(Census, u64)>,
    /// When the cooldowns last changed, and all of them, unless the replica knows.
    pub cooldowns: Option<(Moment, Vec<KeptCooldown>)>,
    /// How each of the batch's meters stands now. Empty if the epochs differ.
    pub meters: Vec<MeterState>,
}

/// How a meter stands in the store.
#[derive(Debug, Default)]
pub struct MeterState {
    /// When it was last written.
    pub version: Moment,
    /// What is spent on it.
    pub spent: Spent,
    /// The other replicas that hold or claim any of it.
    pub parties: Vec<Party>,
}

/// What another replica has of a meter.
#[derive(Clone, Copy, Debug)]
pub struct Party {
    /// Which one.
    pub replica: ReplicaId,
    /// When it last said so.
    pub renewed: Moment,
    /// How long after that its calls in flight count.
    pub lease: Duration,
    /// Its calls in flight.
    pub held: u64,
    /// What its first waiter needs. The floor is counted from this replica's capacity.
    pub claim: Option<Claim>,
}

impl Batch {
    /// The debits to make in turn, each with all of its parts or none.
    pub fn proposals(&self) -> impl ExactSizeIterator<Item = &[Part]> {
        (self.proposals.iter()).map(|range| &self.parts[range.clone()])
    }
}
