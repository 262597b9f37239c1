//! A small durable map. The manifest must ask for `store`. Writes are part of the transaction.

use crate::{Error, Result, sys};

/// The value of a key.
pub fn get(key: &str) -> Result<Option<Vec<u8>>> {
    sys::store::get(key).map_err(Error)
}

/// Sets the value of a key.
pub fn set(key: &str, value: &[u8]) -> Result<()> {
    sys::store::set(key, Some(value)).map_err(Error)
}

/// Deletes a key.
pub fn remove(key: &str) -> Result<()> {
    sys::store::set(key, None).map_err(Error)
}

/// Every key, in order.
pub fn keys() -> Result<Vec<String>> {
    sys::store::keys().map_err(Error)
}
