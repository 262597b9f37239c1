//! YANG data: values, persistent trees, codecs, XPath and incremental validation.
//!
//! A tree holds only what was written. Defaults and non-presence containers appear to XPath and
//! to validation without being stored. This crate depends on `overpane-schema` alone.

pub mod charset;
pub mod codec;
pub mod diff;
mod edit;
mod error;
pub mod filter;
mod list;
mod members;
mod model;
mod node;
pub mod patch;
mod path;
mod types;
pub mod url;
pub mod validate;
mod value;
pub mod xpath;

pub use arcstr::ArcStr;
pub use edit::{Action, Edit};
pub use error::{Error, Fields, Tag};
pub use list::{List, Position, Rank};
pub use members::Members;
pub use model::Model;
pub use node::{Anydata, Body, Holder, Meta, Node, Retained};
pub use path::{Key, Path, Step};
pub use types::{Prefixes, Syntax};
pub use value::{Decimal, Text, Value};
