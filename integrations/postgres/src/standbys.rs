//! Keeps a node from serving before the standbys know that it may.
//!
//! A promoted standby makes its first writer wait only if it has the triggers, and for only as long
//! as its copy of the row says. Both seldom change, so a standby that is behind seldom matters.

use std::time::Duration;

use crate::Error;
use crate::connection::Connection;

/// The pauses double from a millisecond. Beyond them, the load fails and is tried again.
const PAUSES: u32 = 8;

/// Succeeds once every standby has the log up to `position`.
pub async fn await_receipt(connection: &Connection, position: &str) -> Result<(), Error> {
    let mut pauses = (0..PAUSES).map(|doublings| Duration::from_millis(1 << doublings));
    loop {
        let sql = include_str!("../sql/standbys.sql");
        let reply = connection.query(sql, vec![position.into()]).await?;
        match (reply.rows.first(), pauses.next()) {
            (None, _) => return Ok(()),
            (Some(_), Some(pause)) => connection.database.0.runtime.sleep(pause).await,
            (Some(behind), None) => {
                return Err(Error::StandbyBehind { standby: behind.try_get(0)? });
            }
        }
    }
}
