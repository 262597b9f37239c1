//! Errors as NETCONF and RESTCONF report them.

use std::fmt;
use std::ops::Deref;

use overpane_schema::Complaint;

macro_rules! tags {
    ($($variant:ident = $name:literal,)*) => {
        /// An `error-tag` (RFC 6241, appendix A).
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Tag {
            $(#[doc = concat!("`", $name, "`")] $variant,)*
        }

        impl Tag {
            /// Its name on the wire.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

tags! {
    InUse = "in-use",
    InvalidValue = "invalid-value",
    TooBig = "too-big",
    MissingAttribute = "missing-attribute",
    BadAttribute = "bad-attribute",
    UnknownAttribute = "unknown-attribute",
    MissingElement = "missing-element",
    BadElement = "bad-element",
    UnknownElement = "unknown-element",
    UnknownNamespace = "unknown-namespace",
    AccessDenied = "access-denied",
    LockDenied = "lock-denied",
    ResourceDenied = "resource-denied",
    RollbackFailed = "rollback-failed",
    DataExists = "data-exists",
    DataMissing = "data-missing",
    OperationNotSupported = "operation-not-supported",
    OperationFailed = "operation-failed",
    MalformedMessage = "malformed-message",
}

/// A refusal, with its cause and its place. It derefs to its [fields](Fields).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error(Box<Fields>);

/// The parts of an [`Error`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fields {
    /// The `error-tag`.
    pub tag: Tag,
    /// The `error-app-tag`.
    pub app_tag: Option<String>,
    /// The node at fault, as an RFC 7951 instance identifier.
    pub path: Option<String>,
    /// The line of the input at fault.
    pub line: Option<usize>,
    /// The cause.
    pub message: String,
    /// The `error-info`: names as `module:name`, or bare for those of RFC 6241.
    pub info: Vec<(&'static str, String)>,
}

impl Error {
    /// An error with no place yet.
    pub fn new(tag: Tag, message: impl Into<String>) -> Self {
        Self(Box::new(Fields {
            tag,
            app_tag: None,
            path: None,
            line: None,
            message: message.into(),
            info: Vec::new(),
        }))
    }

    /// An `invalid-value` error.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Tag::InvalidValue, message)
    }

    /// Sets the node at fault. The root is no place.
    pub fn at(mut self, path: impl ToString) -> Self {
        self.0.path = Some(path.to_string()).filter(|path| path != "/");
        self
    }

    /// Sets the line at fault.
    pub(crate) fn on_line(mut self, line: usize) -> Self {
        self.0.line = Some(line);
        self
    }

    /// Sets the `error-app-tag`.
    pub fn with_app_tag(mut self, app_tag: impl Into<String>) -> Self {
        self.0.app_tag = Some(app_tag.into());
        self
    }

    /// Adds an item of `error-info`.
    pub fn with_info(mut self, name: &'static str, value: impl ToString) -> Self {
        self.0.info.push((name, value.to_string()));
        self
    }

    /// Puts `context` before the message.
    pub fn context(mut self, context: impl fmt::Display) -> Self {
        self.0.message = format!("{context}: {}", self.0.message);
        self
    }

    /// Lets the model's own words take the place of ours.
    pub(crate) fn complaining(mut self, complaint: &Complaint) -> Self {
        if let Some(message) = &complaint.message {
            self.0.message.clone_from(message);
        }
        if complaint.app_tag.is_some() {
            self.0.app_tag.clone_from(&complaint.app_tag);
        }
        self
    }
}

impl Deref for Error {
    type Target = Fields;

    fn deref(&self) -> &Fields {
        &self.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(line) = self.line {
            write!(f, "line {line}: ")?;
        }
        if let Some(path) = &self.path {
            write!(f, "{path}: ")?;
        }
        write!(f, "{} [{}", self.message, self.tag.name())?;
        if let Some(app_tag) = &self.app_tag {
            write!(f, ", {app_tag}")?;
        }
        f.write_str("]")
    }
}

impl std::error::Error for Error {}

/// Quotes a user's text for a message, cut short if it is long.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
