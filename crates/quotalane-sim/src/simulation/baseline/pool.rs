//! Meters that are charged together, with a queue for the top lane and one for the others.

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::meter::Meter;
use crate::emulator::Charge;

pub(super) struct Pool {
    state: Mutex<PoolState>,
    /// That of the lower lanes, then that of the top one.
    queues: [tokio::sync::Mutex<()>; 2],
    settled: Notify,
}

struct PoolState {
    meters: Vec<Meter>,
    charges: usize,
}

pub(super) struct Reservation<'a> {
    pool: &'a Pool,
    number: usize,
    reserved: Charge,
}

impl Pool {
    pub(super) fn new(meters: impl Iterator<Item = Meter>) -> Self {
        Self {
            state: Mutex::new(PoolState {
                meters: meters.collect(),
                charges: 0,
            }),
            queues: Default::default(),
            settled: Notify::new(),
        }
    }

    /// `None` if the call can never fit.
    pub(super) async fn reserve(&self, is_top: bool, charge: Charge) -> Option<Reservation<'_>> {
        let needs = |meter: &Meter| meter.needs(is_top, charge);
        if (self.state.lock().meters.iter()).any(|meter| needs(meter) > Some(meter.limit.amount)) {
            return None;
        }
        let _turn = self.queues[usize::from(is_top)].lock().await;
        let number = loop {
            let attempt = self.state.lock().try_charge(charge, needs);
            match attempt {
                Ok(number) => break number,
                // Either way it is time to look again.
                Err(later) => drop(timeout_at(later, self.settled.notified()).await),
            }
        };
        Some(Reservation {
            pool: self,
            number,
            reserved: charge,
        })
    }
}

impl PoolState {
    /// The charge's number, or when to try again.
    fn try_charge(
        &mut self,
        charge: Charge,
        needs: impl Fn(&Meter) -> Option<u64>,
    ) -> Result<usize, Instant> {
        let now = Instant::now();
        let blocked = |meter: &mut Meter| meter.blocked_until(now, needs(meter)?);
        if let Some(later) = self.meters.iter_mut().filter_map(blocked).max() {
            return Err(later);
        }
        for meter in &mut self.meters {
            meter.charge(now, charge.of(meter.limit.unit));
        }
        self.charges += 1;
        Ok(self.charges - 1)
    }
}

impl Reservation<'_> {
    pub(super) fn settle(self, actual: Charge) {
        let now = Instant::now();
        for meter in &mut self.pool.state.lock().meters {
            let unit = meter.limit.unit;
            meter.amend(now, self.number, self.reserved.of(unit), actual.of(unit));
        }
        self.pool.settled.notify_waiters();
    }
}
