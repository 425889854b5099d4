//! Running user code: listeners and destructors, the work of each tenant that has yet to end, and the
//! threads that keep one tenant's code off the others' writers.

#![forbid(unsafe_code)]

mod backlog;
mod callback;
mod listener;
mod notifiers;
mod worker;

pub use backlog::{Backlog, Ticket};
pub use callback::{Callback, is_in_callback};
pub use listener::{Cause, Departure, Listener};
pub use notifiers::Notifiers;
pub use worker::{Then, in_steps, join};
