//! Reports of rare events. A subscriber is user code, so none is sent under a lock.

/// Sends a `tracing` event at the given level if that feature is on.
macro_rules! event {
    ($level:ident, $message:literal $(, $field:ident = $value:expr)* $(,)?) => {{
        #[cfg(feature = "tracing")]
        tracing::event!(target: "blockwash", tracing::Level::$level, $($field = $value,)* $message);
        #[cfg(not(feature = "tracing"))]
        let _ = ($(&$value,)*);
    }};
}
pub(crate) use event;
