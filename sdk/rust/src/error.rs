use std::fmt;

use crate::imports::types;
use crate::model::{At, Path};

pub use types::Tag;

/// The result of a handler's method.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A refusal, which the client receives as a NETCONF or RESTCONF error.
#[derive(Debug, Clone, PartialEq)]
pub struct Error(pub(crate) types::Error);

impl Error {
    /// An error with any tag.
    pub fn new(tag: Tag, message: impl Into<String>) -> Self {
        Self(types::Error { tag, app_tag: None, path: None, message: message.into() })
    }

    /// The value is not acceptable.
    pub fn invalid_value(message: impl Into<String>) -> Self {
        Self::new(Tag::InvalidValue, message)
    }

    /// The model allows it, and this plugin cannot do it.
    pub fn not_supported(message: impl Into<String>) -> Self {
        Self::new(Tag::OperationNotSupported, message)
    }

    /// The request was sound, and carrying it out failed.
    pub fn failed(message: impl Into<String>) -> Self {
        Self::new(Tag::OperationFailed, message)
    }

    /// Sets the `error-app-tag`, by which programs tell errors apart.
    pub fn with_app_tag(mut self, app_tag: impl Into<String>) -> Self {
        self.0.app_tag = Some(app_tag.into());
        self
    }

    /// Names the node at fault, where it is not the change being handled.
    pub fn at(mut self, node: &impl At) -> Self {
        self.0.path = Some(node.path());
        self
    }

    /// The `error-tag`.
    pub fn tag(&self) -> Tag {
        self.0.tag
    }

    /// The `error-app-tag`.
    pub fn app_tag(&self) -> Option<&str> {
        self.0.app_tag.as_deref()
    }

    /// The node at fault.
    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_ref()
    }

    /// The cause.
    pub fn message(&self) -> &str {
        &self.0.message
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::failed(format!("the data does not fit the plugin's model: {error}"))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::failed(error.to_string())
    }
}
