//! The options of a request, which both protocols name alike.

use overpane_data::{ArcStr, Error};
use overpane_schema::Level;

use crate::OnError;

const MAX_SECONDARY: usize = 256;

/// What a client has asked for along with one request.
#[derive(Debug, Clone, Default)]
pub struct Options {
    /// `ephemeral-validation`.
    pub level: Level,
    /// `error-option`.
    pub on_error: Option<OnError>,
    /// `secondary-identity`, which is recorded and never trusted.
    pub secondary: Option<ArcStr>,
    /// `with-owner`.
    pub with_owner: bool,
    /// Whether `apply` is `async`.
    pub is_async: bool,
}

impl Options {
    /// Their names.
    pub const NAMES: [&str; 5] =
        ["ephemeral-validation", "error-option", "secondary-identity", "with-owner", "apply"];

    /// Sets one.
    pub fn set(&mut self, name: &str, text: &str) -> Result<(), Error> {
        let wrong = |takes: &str| {
            Error::invalid(format!("{name} takes {takes}, not {text:.80?}"))
                .with_info("bad-element", name)
        };
        match (name, text) {
            ("ephemeral-validation", _) => {
                self.level = Level::named(text)
                    .ok_or_else(|| wrong("full-check, no-referential or syntax"))?
            }
            ("error-option", _) => {
                self.on_error = Some(OnError::named(text).ok_or_else(|| {
                    wrong("rollback-on-error, stop-on-error or continue-on-error")
                })?)
            }
            ("secondary-identity", _)
                if text.chars().count() <= MAX_SECONDARY
                    && !text.contains(['\u{fffe}', '\u{ffff}'])
                    && !text.contains(char::is_control) =>
            {
                self.secondary = Some(text.into());
            }
            ("secondary-identity", _) => {
                return Err(wrong(&format!("up to {MAX_SECONDARY} printable characters")));
            }
            ("with-owner", "" | "true" | "false") => self.with_owner = text != "false",
            ("with-owner", _) => return Err(wrong("no value")),
            ("apply", "sync" | "async") => self.is_async = text == "async",
            ("apply", _) => return Err(wrong("sync or async")),
            _ => return Err(Error::invalid(format!("there is no option {name:.80?}"))),
        }
        Ok(())
    }
}
