//! All use of libyang.
//!
//! Every pointer here points into one [`Context`], which outlives the reading of it and is not
//! changed after it is compiled. Each `unsafe fn` requires that of its arguments.
#![allow(unsafe_op_in_unsafe_fn)]

mod context;
mod locate;
mod lower;
mod lower_types;
mod read_marks;
mod top_extensions;

use std::ffi::{CStr, c_char};

use crate::{Error, ModuleSet, Schema};
use context::Context;

pub(crate) fn compile(set: &ModuleSet) -> Result<Schema, Error> {
    let context = Context::compile(set)?;
    // SAFETY: the context is compiled, and lives to the end of this function.
    unsafe {
        let modules = context.modules();
        let (mut schema, ids) = lower::lower(&modules, set)?;
        read_marks::read(&modules, &ids, &mut schema, set)?;
        Ok(schema)
    }
}

/// One of libyang's sized arrays, whose length is stored just before its first item.
unsafe fn array<'a, T>(first: *const T) -> &'a [T] {
    if first.is_null() {
        return &[];
    }
    let length = first.cast::<u64>().sub(1).read();
    std::slice::from_raw_parts(first, length as usize)
}

unsafe fn optional<'a>(text: *const c_char) -> Option<&'a str> {
    if text.is_null() {
        return None;
    }
    CStr::from_ptr(text).to_str().ok()
}

unsafe fn text<'a>(text: *const c_char) -> &'a str {
    optional(text).unwrap_or_default()
}

unsafe fn owned(text: *const c_char) -> Option<String> {
    optional(text).map(str::to_owned)
}
