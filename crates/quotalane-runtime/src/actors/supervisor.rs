//! Keeps actors running, and keeps what ractor would lose when one dies.
//!
//! - Its messages wait at its [`Address`], so its successor gets them in order.
//! - Its state passes to its successor. After a panic in mid-step, the successor
//!   [rebuilds](ActorState::rebuild) it from the records in it, and repeats the step.

mod address;
mod alarm;
mod child;
mod children;
mod shell;

pub(crate) use address::{Address, Blame, Message, Reply};
pub(crate) use child::Child;
pub(super) use child::{BoxFuture, Role};
pub(super) use children::Children;
pub(super) use shell::{ActorState, Supervised};
