//! Write an Overpane plugin: implement [`Handler`], and name the type in [`export!`].
//!
//! The types of changes, keys, state, operations and notifications are generated from the
//! plugin's YANG into `src/model.rs`. Outside WebAssembly, the [`testing`] module stands in for the
//! agent, so `cargo test` runs handlers natively.
#![warn(missing_docs, unreachable_pub)]

mod error;
pub mod fib;
#[doc(hidden)]
pub mod guest;
mod handler;
pub mod host;
mod ip;
mod learned;
pub mod links;
pub mod model;
pub mod net;
mod operation;
mod state;
pub mod store;
#[cfg(not(target_arch = "wasm32"))]
pub mod testing;
mod view;

pub use error::{Error, Result, Tag};
pub use handler::{Handler, Outcome, Revision};
pub use ip::Prefix;
pub use learned::Learned;
pub use operation::{Datastore, EditFailure, Edits, Reply, Responder};
pub use state::StateRequest;
pub use view::View;
pub use {serde, serde_json};

#[doc(hidden)]
#[allow(
    unsafe_code,
    missing_docs,
    unreachable_pub,
    clippy::all,
    clippy::undocumented_unsafe_blocks
)]
pub mod bindings {
    wit_bindgen::generate!({
        path: "wit",
        pub_export_macro: true,
        export_macro_name: "export_component",
        default_bindings_module: "overpane_sdk::bindings",
        additional_derives: [PartialEq],
    });
}

use bindings::exports::overpane::plugin::handler as wire;
use bindings::overpane::plugin as imports;
#[cfg(target_arch = "wasm32")]
use imports as sys;
#[cfg(not(target_arch = "wasm32"))]
use testing::fake as sys;

/// Makes a [`Handler`] the plugin. The agent starts it from its `Default`.
#[macro_export]
macro_rules! export {
    ($handler:ty) => {
        #[cfg(target_arch = "wasm32")]
        const _: () = {
            type Component = $crate::guest::Component<$handler>;
    $crate::bindings::export_component!(Component with_types_in $crate::bindings);
        };
        // Keeps the handler from counting as dead code in a native build.
        const _: fn() = || drop($crate::guest::Driver::<$handler>::default());
    };
}
