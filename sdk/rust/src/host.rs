//! What every plugin may use: the log, clocks, timers and notifications.

use std::time::Duration;

use crate::model::{At, Notification, Step, to_json};
use crate::{Error, Result, sys};

pub use crate::imports::host::Level;

/// Writes to the agent's log.
pub fn log(level: Level, message: &str) {
    sys::host::log(level, message);
}

/// The time since 1970, in UTC.
pub fn wall_time() -> Duration {
    Duration::from_nanos(sys::host::wall_time())
}

/// The time on a clock that never goes back.
pub fn monotonic_time() -> Duration {
    Duration::from_nanos(sys::host::monotonic_time())
}

/// Has [`Handler::wake`](crate::Handler::wake) called once, after a delay of up to 49 days. It
/// replaces an earlier timer of the same id.
pub fn set_timer(id: u32, delay: Duration) -> Result<()> {
    sys::host::set_timer(id, delay.as_millis().try_into().unwrap_or(u32::MAX)).map_err(Error)
}

/// Stops a timer.
pub fn cancel_timer(id: u32) -> Result<()> {
    sys::host::cancel_timer(id).map_err(Error)
}

/// Sends a notification. `parent` is `at::Root` for one at the top of its module.
pub fn notify<N: Notification>(parent: &N::Parent, notification: &N) -> Result<()> {
    let mut path = parent.path();
    path.push(Step { name: N::NAME.to_owned(), keys: Vec::new() });
    sys::host::notify(&path, &to_json(notification)).map_err(Error)
}
