//! Kills actors by panic, and checks from the outside that callers never notice.

mod busy_queues;
mod chaos;
mod layering;
mod mid_step;
mod poison;
mod restarts;
mod wall_clock;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::actors::Child;
use crate::layers::GateExt;
use crate::{ActorKind, Event, EventKind, Events, Runtime};

/// Makes an actor panic at one of its next few steps: before it reads a message, or after it has
/// acted on one.
#[derive(Clone, Default)]
pub(crate) struct KillSwitch(Arc<(AtomicU32, AtomicU32)>);

impl KillSwitch {
    pub(crate) fn hit(&self) {
        let count_down = |count: &AtomicU32| {
            count.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |n| n.checked_sub(1))
        };
        let (steps, panics) = &*self.0;
        if count_down(steps).is_err() && count_down(panics).is_ok() {
            // Unlike `panic!`, this does not print.
            std::panic::resume_unwind(Box::new("killed by a test"));
        }
    }

    fn arm(&self, steps: u32, panics: u32) {
        self.0.0.store(steps, Ordering::SeqCst);
        self.0.1.store(panics, Ordering::SeqCst);
    }
}

fn all_children(runtime: &Runtime) -> Vec<Arc<Child>> {
    runtime.gate().registry().tree.all_children()
}

fn child(runtime: &Runtime, kind: ActorKind, model: &str) -> Arc<Child> {
    let is_of_model = |child: &Child| {
        child
            .model
            .as_ref()
            .is_none_or(|its| its.labels.name == model)
    };
    let mut all_children = all_children(runtime).into_iter();
    (all_children.find(|child| child.kind == kind && is_of_model(child))).unwrap()
}

/// Kills the actor at `child` now, and then its next `times - 1` successors as they start.
fn kill(child: &Child, times: u32) {
    child.kill_switch.arm(0, times);
    child.role.wake();
}

fn restarts(events: &mut Events) -> Vec<ActorKind> {
    let restarted = |event: Event| match event.kind {
        EventKind::ActorRestarted { actor, .. } => Some(actor),
        _ => None,
    };
    (std::iter::from_fn(|| events.try_recv()).filter_map(restarted)).collect()
}
