//! Compiles YANG text into an immutable [`Schema`].
//!
//! libyang resolves imports, groupings, augments, deviations and features. Its result is copied
//! into plain Rust values, so nothing outside the `libyang` module touches C. This crate depends
//! on no other part of Overpane.

mod error;
#[allow(unsafe_code)]
mod libyang;
mod marks;
mod node;
mod schema;
mod source;
mod statements;
mod types;

pub use error::Error;
pub use marks::{Ephemeral, Level, Marks, PathMark};
pub use node::{Expression, Kind, List, Must, Node, NodeId, When};
pub use schema::{Annotation, Identity, IdentityId, Module, ModuleId, Schema, Submodule};
pub use source::{Features, Header, Implement, ModuleSet, Source};
pub use types::{Complaint, Form, IntKind, Pattern, PatternId, Range, Type, TypeId, TypeKind};

/// Compiles a set of modules, in this process.
pub fn compile(set: &ModuleSet) -> Result<Schema, Error> {
    let mut schema = libyang::compile(set)?;
    marks::settle(&mut schema, &set.marks)?;
    Ok(schema)
}
