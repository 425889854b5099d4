//! blockwash
