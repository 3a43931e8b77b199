//! The event, the failures and the small traits that the parts of hookspan share.
//!
//! An event moves one way. A source hands it to an [`Intake`], which puts it on a [`Bus`]. The
//! engine takes it off and runs [`Step`]s, and keeps whatever must wait in a [`Store`]. Nothing in
//! this crate does I/O.

pub mod access;
pub mod aside;
pub mod backoff;
pub mod bus;
pub mod cron;
pub mod event;
pub mod failure;
pub mod gaps;
pub mod intake;
pub mod json;
pub mod lease;
pub mod observe;
pub mod pattern;
pub mod scope;
pub mod secret;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod simulation;
pub mod step;
pub mod store;
pub mod time;
pub mod uid;

pub use access::Access;
pub use backoff::Backoff;
pub use bus::{Bus, BusError, ConsumerInfo, ConsumerSpec, Delivery, Published, Subscription};
pub use cron::Cron;
pub use event::{Attributes, Event};
pub use failure::{Cause, Failure};
pub use intake::Intake;
pub use json::{Document, Json};
pub use lease::{Lease, Leases};
pub use observe::{Exchange, Observer, Outcome, Trace};
pub use scope::Scope;
pub use secret::{Secret, redact};
pub use step::{Step, StepContext};
pub use store::{Entry, Expect, Revision, Store, StoreError, Write};
pub use time::Millis;
pub use uid::Uid;
