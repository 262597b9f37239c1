//! Keeps libyang from crashing on a mark at the top of a module.
//!
//! libyang moves the extensions of a `uses` and of its grouping to the parent node, and follows a
//! null pointer where there is no parent. Marks are read from the parsed modules, so the compiler
//! can do without those extensions.

use std::ptr::null_mut;

use yang5::ffi;

use super::read_marks::units;

/// Extensions that were taken from their statements, and the statements that they belong to.
#[derive(Default)]
pub(super) struct Hidden(Vec<(*mut ffi::lysp_node, *mut ffi::lysp_ext_instance)>);

impl Hidden {
    /// Hides the extensions of every `uses` and `grouping` that is not inside a node.
    pub(super) unsafe fn take(modules: &[&ffi::lys_module]) -> Self {
        let mut hidden = Self::default();
        for unit in modules.iter().flat_map(|module| units(module)) {
            hidden.scope(unit.data, unit.groupings.cast());
        }
        hidden
    }

    unsafe fn scope(&mut self, children: *mut ffi::lysp_node, groupings: *mut ffi::lysp_node) {
        for mut node in [children, groupings] {
            while !node.is_null() {
                let kind = u32::from((*node).nodetype);
                if kind == ffi::LYS_USES || kind == ffi::LYS_GROUPING {
                    self.0.push((node, std::mem::replace(&mut (*node).exts, null_mut())));
                }
                if kind == ffi::LYS_GROUPING {
                    let grouping = node.cast::<ffi::lysp_node_grp>();
                    self.scope((*grouping).child, (*grouping).groupings.cast());
                }
                node = (*node).next;
            }
        }
    }

    /// Puts them back. The compilation must have succeeded, since a failure frees the statements.
    pub(super) unsafe fn restore(self) {
        for (node, extensions) in self.0 {
            (*node).exts = extensions;
        }
    }
}
