//! What the steps of one call share.

use super::client::Client;
use super::routes::Routes;
use super::turn::Deadline;

/// One call on a cache that may have to ask the driver.
pub(super) struct Call<'a, D> {
    pub routes: &'a Routes,
    pub client: &'a Client<D>,
    pub deadline: Deadline,
}
