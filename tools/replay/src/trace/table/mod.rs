//! CSV and its relatives: which column means what, and the requests that each row stands for.

mod describe;
mod extent;
mod fields;
mod header;
mod names;
mod numbers;
mod published;
mod row;
mod rows;
mod schema;
mod tenants;
#[cfg(test)]
mod tests;
mod verbs;

pub use self::fields::{Delimiter, Fields};
pub use self::names::names_the_key;
pub use self::numbers::TimeUnit;
pub use self::published::Published;
pub use self::rows::requests;
pub use self::schema::Schema;
pub use self::tenants::Tenants;
pub use self::verbs::Meaning;

/// A table's first rows, each as its fields.
pub type Sample = [Vec<Vec<u8>>];

/// What a column is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Role {
    Key,
    Size,
    KeySize,
    Offset,
    RangeStart,
    RangeEnd,
    /// The bytes of an HTTP response, which shows how much of a range was really read.
    Response,
    ResponseHeader,
    Op,
    NoInsert,
    Count,
    Ttl,
    Time,
    Tenant,
}

impl Role {
    const COUNT: usize = Self::Tenant as usize + 1;

    fn noun(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Size => "size",
            Self::KeySize => "key size",
            Self::Offset => "offset",
            Self::RangeStart => "range start",
            Self::RangeEnd => "range end",
            Self::Response => "response size",
            Self::ResponseHeader => "response header size",
            Self::Op => "operation",
            Self::NoInsert => "no-insert mark",
            Self::Count => "count",
            Self::Ttl => "time to live",
            Self::Time => "time",
            Self::Tenant => "tenant",
        }
    }

    /// The flag that chooses the column. Ranges and responses go by name alone.
    fn flag(self) -> &'static str {
        match self {
            Self::Key => "--key-column",
            Self::Size => "--size-column",
            Self::KeySize => "--key-size-column",
            Self::Offset => "--offset-column",
            Self::Op => "--op-column",
            Self::NoInsert => "--no-insert-column",
            Self::Count => "--count-column",
            Self::Ttl => "--ttl-column",
            Self::Time => "--time-column",
            Self::Tenant => "--tenant-column",
            Self::RangeStart | Self::RangeEnd | Self::Response | Self::ResponseHeader => {
                "--ignore-column"
            }
        }
    }
}
