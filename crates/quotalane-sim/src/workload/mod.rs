//! Who calls the provider, when, and with how many tokens.
//!
//! A [`Workload`] is plain data. [`Workload::traffic`] turns it into iterators that give the same
//! calls for the same seed, whatever the order in which they are read.
//!
//! ```
//! use quotalane_sim::workload::{Demand, night_batch};
//!
//! for traffic in night_batch(7).workload.traffic()? {
//!     match traffic.demand {
//!         // Send each job at its time, whatever became of the earlier ones.
//!         Demand::Open(arrivals) => assert!(arrivals.count() > 4_000),
//!         // Each worker sends its next job when the last one is done.
//!         Demand::Closed(workers) => assert_eq!(workers.len(), 64),
//!     }
//! }
//! # Ok::<(), quotalane_sim::workload::WorkloadError>(())
//! ```

mod description;
mod jobs;
mod scenario;
mod traffic;

pub use description::{Load, Output, Poisson, Size, Source, Spike, Workload};
pub use jobs::{Job, Jobs};
pub use scenario::{Scenario, night_batch};
pub use traffic::{Arrival, Arrivals, Demand, Traffic, WorkloadError};
