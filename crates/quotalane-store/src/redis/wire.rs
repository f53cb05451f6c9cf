//! Batches as the ledger script's arguments, and its reply. All numbers are little-endian doubles.

use std::time::Duration;

use quotalane_core::ledger::{
    Batch, Census, Change, Claim, Contact, Epoch, KeptCooldown, MeterKey, MeterState, MeterUpdate,
    Party, Precedence, ReplicaId, Reply,
};
use quotalane_core::{Level, MeterSpec, Moment, Spent, period_around, slot_width};

use super::keys::Keys;
use super::script::Run;

/// More than any limit, and small enough that sums of a few are exact in a double.
const MAX_AMOUNT: u64 = 1 << 50;
const NO_CLAIM: f64 = -1.0;
/// The store's time may be a little before the estimate, and so before the midnight just past.
const CLOCK_DOUBT: Duration = Duration::from_secs(60);

pub(super) type RawReply = (Vec<u8>, Vec<u8>, Vec<u8>, Vec<(String, Vec<u8>)>);

/// What a batch's proposals ask of one meter, if all of them are to stand.
#[derive(Clone, Copy)]
struct Demand {
    total: f64,
    most_used: f64,
}

pub(super) fn encode(batch: &Batch, keys: &Keys, lease: Duration) -> Run {
    let (contact, beaten_since) = match batch.contact {
        Contact::Greeting => (0.0, 0.0),
        Contact::Work => (1.0, 0.0),
        Contact::Beat(since) => (2.0, time(since)),
        Contact::Farewell => (3.0, 0.0),
    };
    let header = packed([
        contact,
        keys.replica.0 as f64,
        span(lease),
        batch.sequence as f64,
        batch.acknowledged as f64,
        time(batch.epoch.0),
        time(batch.not_before),
        beaten_since,
        time(batch.cooldowns_known),
        batch.proposals().len() as f64,
    ]);
    let (proposals, demands) = proposals(batch);
    let channel = keys.channel_prefix.clone().into();
    let mut run = Run {
        keys: keys.fixed.to_vec(),
        arguments: vec![header, channel, proposals, cooldowns(&batch.cooldowns)],
    };
    (run.keys).extend((batch.meters.iter()).map(|it| [&*keys.ledger, &it.key].concat()));
    for (update, demand) in std::iter::zip(&batch.meters, demands) {
        let family = MeterKey::family_of(&update.key).map_or(0, |family| {
            run.keys.push([&keys.ledger, "family:", family].concat());
            run.keys.len()
        });
        (run.arguments).push(meter(update, batch.now, demand, family));
    }
    run
}

/// `None` if it is not what the script gives.
pub(super) fn decode(batch: &Batch, own: ReplicaId, raw: RawReply) -> Option<Reply> {
    let (header, verdicts, states, cooldowns) = raw;
    let (mut header, mut states) = (header.as_slice(), states.as_slice());
    let [now, epoch, applied, applied_at] = take(&mut header)?;
    let [count, rank, beaten, changed] = take(&mut header)?;
    let census = Census {
        count: whole(count),
        rank: whole(rank),
    };
    let cooldowns = cooldowns.iter().map(|(name, value)| cooldown(name, value));
    let mut reply = Reply {
        now: moment(now),
        epoch: Epoch(moment(epoch)),
        applied: whole(applied),
        applied_at: moment(applied_at),
        verdicts: verdicts.iter().map(|it| *it == b'1').collect(),
        census: (census.count > 0).then_some((census, whole(beaten))),
        cooldowns: Some((moment(changed), cooldowns.collect::<Option<_>>()?))
            .filter(|(changed, _)| *changed != batch.cooldowns_known),
        meters: Vec::with_capacity(batch.meters.len()),
    };
    for update in &batch.meters {
        if !states.is_empty() {
            (reply.meters).push(state(&mut states, own, update.spec.capacity())?);
        }
    }
    let is_applied = matches!(batch.contact, Contact::Work | Contact::Beat(_));
    let asked = (batch.sequence, batch.proposals().len(), batch.meters.len());
    let is_whole = asked == (reply.applied, reply.verdicts.len(), reply.meters.len());
    (is_whole || !is_applied || reply.epoch != batch.epoch).then_some(reply)
}

fn proposals(batch: &Batch) -> (Vec<u8>, Vec<Demand>) {
    let nothing = Demand {
        total: 0.0,
        most_used: f64::INFINITY,
    };
    let size = batch.proposals().map(|parts| 8 + 40 * parts.len()).sum();
    let (mut bytes, mut demands) = (Vec::with_capacity(size), vec![nothing; batch.meters.len()]);
    for parts in batch.proposals() {
        put(&mut bytes, [parts.len() as f64]);
        for part in parts {
            let (taken, most_used) = (amount(part.amount), most(part.most_used));
            let Precedence { class, since } = part.precedence;
            put(&mut bytes, [part.meter as f64, taken, most_used]);
            put(&mut bytes, [class as f64, time(since)]);
            let demand = &mut demands[part.meter];
            demand.most_used = demand.most_used.min(most_used - demand.total);
        }
        for part in parts {
            demands[part.meter].total += amount(part.amount);
        }
    }
    (bytes, demands)
}

fn meter(update: &MeterUpdate, now: Moment, demand: Demand, family: usize) -> Vec<u8> {
    let claim = update.claim.map_or([NO_CLAIM, 0.0, 0.0, 0.0], |claim| {
        let Precedence { class, since } = claim.precedence;
        let ceiling = most(Some(Level::from(update.spec.capacity()) - claim.floor));
        [amount(claim.amount), ceiling, class as f64, time(since)]
    });
    let is_providers = f64::from(MeterKey::is_a_providers_rate(&update.key));
    let mut bytes = Vec::with_capacity(16 * 8 + 16 * update.changes.len());
    put(&mut bytes, shape(&update.spec, now));
    put(&mut bytes, [time(update.known), amount(update.held)]);
    put(&mut bytes, claim);
    put(&mut bytes, [demand.total, demand.most_used]);
    put(&mut bytes, [family as f64, is_providers]);
    put(&mut bytes, [update.changes.len() as f64]);
    for change in &update.changes {
        match *change {
            Change::Charge(at, charged) => put(&mut bytes, [time(at), amount(charged)]),
            Change::Refund(at, refunded) => put(&mut bytes, [time(at), -amount(refunded)]),
        }
    }
    if let Some((version, spent)) = &update.copy {
        put(&mut bytes, [time(*version)]);
        for &(at, spent) in &spent.entries {
            put(&mut bytes, [time(at), spent as f64]);
        }
    }
    bytes
}

fn shape(spec: &MeterSpec, now: Moment) -> [f64; 5] {
    let capacity = spec.capacity() as f64;
    match spec {
        MeterSpec::Sliding { hold, .. } => {
            [1.0, capacity, span(*hold), span(slot_width(*hold)), 0.0]
        }
        MeterSpec::Bucket {
            refill,
            per,
            lenient,
            ..
        } => {
            let kind = if *lenient { 3.0 } else { 2.0 };
            [kind, capacity, span(*per), (*refill).max(1) as f64, 0.0]
        }
        MeterSpec::Calendar { period, zone, .. } => {
            let earliest = Moment::default() + now.since(Moment::default() + CLOCK_DOUBT);
            let [began, ends] = period_around(earliest, *period, zone);
            let [_, next_ends] = period_around(ends, *period, zone);
            [4.0, capacity, time(began), time(ends), time(next_ends)]
        }
        MeterSpec::InFlight { .. } => [5.0, capacity, 0.0, 0.0, 0.0],
    }
}

fn cooldowns(cooldowns: &[KeptCooldown]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for cooldown in cooldowns {
        let mut value = packed([time(cooldown.until)]);
        value.extend(cooldown.quota_metric.iter().flat_map(|it| it.bytes()));
        for text in [cooldown.name.as_bytes(), &value] {
            bytes.extend(u32::try_from(text.len()).unwrap_or(0).to_le_bytes());
            bytes.extend(text);
        }
    }
    bytes
}

fn cooldown(name: &str, value: &[u8]) -> Option<KeptCooldown> {
    let mut metric = value;
    let [until] = take(&mut metric)?;
    Some(KeptCooldown {
        name: name.into(),
        until: moment(until),
        quota_metric: (!metric.is_empty()).then(|| String::from_utf8_lossy(metric).into()),
    })
}

fn state(bytes: &mut &[u8], own: ReplicaId, capacity: u64) -> Option<MeterState> {
    let [version, from, rounding, entries, parties] = take(bytes)?;
    let entry = |_| take(bytes).map(|[at, amount]| (moment(at), whole(amount)));
    let spent = Spent {
        entries: (0..whole(entries)).map(entry).collect::<Option<_>>()?,
        from: moment(from),
        rounding: Duration::from_micros(whole(rounding)),
    };
    let parties = (0..whole(parties)).map(|_| party(bytes, capacity));
    let is_anothers = |party: &Option<Party>| party.is_none_or(|it| it.replica != own);
    Some(MeterState {
        version: moment(version),
        spent,
        parties: parties.filter(is_anothers).collect::<Option<_>>()?,
    })
}

fn party(bytes: &mut &[u8], capacity: u64) -> Option<Party> {
    let [replica, renewed, lease, held] = take(bytes)?;
    let [claimed, ceiling, class, since] = take(bytes)?;
    let precedence = Precedence {
        class: whole(class),
        since: moment(since),
    };
    Some(Party {
        replica: ReplicaId(whole(replica)),
        renewed: moment(renewed),
        lease: Duration::from_micros(whole(lease)),
        held: whole(held),
        claim: (claimed >= 0.0).then_some(Claim {
            precedence,
            amount: whole(claimed),
            floor: Level::from(capacity) - Level::from(whole(ceiling)),
        }),
    })
}

fn put<const N: usize>(bytes: &mut Vec<u8>, numbers: [f64; N]) {
    bytes.extend_from_slice(numbers.map(f64::to_le_bytes).as_flattened());
}

fn packed<const N: usize>(numbers: [f64; N]) -> Vec<u8> {
    numbers.map(f64::to_le_bytes).concat()
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[f64; N]> {
    let (numbers, _) = bytes.split_off(..N * 8)?.as_chunks();
    Some(<[_; N]>::try_from(numbers).ok()?.map(f64::from_le_bytes))
}

fn amount(amount: u64) -> f64 {
    amount.min(MAX_AMOUNT) as f64
}

fn most(level: Option<Level>) -> f64 {
    // Converting from 64 bits is many times faster, and nearly every level fits.
    let convert = |level| i64::try_from(level).map_or_else(|_| level as f64, |it| it as f64);
    level.map_or(f64::INFINITY, convert)
}

fn span(duration: Duration) -> f64 {
    duration.as_nanos().div_ceil(1_000) as f64
}

fn time(moment: Moment) -> f64 {
    if moment == Moment::NEVER {
        f64::INFINITY
    } else {
        (moment.as_nanos() / 1_000) as f64
    }
}

fn moment(micros: f64) -> Moment {
    Moment::from_nanos(whole(micros).saturating_mul(1_000))
}

#[expect(
    clippy::cast_possible_truncation,
    clippy::cast_sign_loss,
    reason = "the cast saturates, which is what is wanted"
)]
fn whole(number: f64) -> u64 {
    number as u64
}
