//! The `must` statements of ephemeral-only nodes that look at state (RFC 8242, REQ-03).
//!
//! State changes with no write, so these are left out of the index and checked on their own.

use overpane_schema::NodeId;

use super::Violation;
use super::check::check_must;
use crate::xpath::View;
use crate::{Model, Node, Path, diff};

impl Model {
    /// The state that such statements look at. It is empty if there are none.
    pub fn state_in_constraints(&self) -> &[NodeId] {
        &self.constraining_state
    }

    /// The nodes that have such statements, and are new or changed from `before` to `after`.
    pub fn constrained_by_state(&self, before: Option<&Node>, after: &Node) -> Vec<Path> {
        fn walk(
            model: &Model,
            path: &Path,
            before: Option<&Node>,
            after: &Node,
            found: &mut Vec<Path>,
        ) {
            for child in diff::children(before, Some(after))
                .filter(|child| model.rules(child.id).leads_to_state_rule)
            {
                let mut visit = |changed: diff::Changed| {
                    let Some(node) = changed.after else { return };
                    let path = path.join(changed.step());
                    walk(model, &path, changed.before, node, found);
                    found.extend(model.rules(changed.id).reads_state.then_some(path));
                };
                if child.is_list() { diff::each_entry(&child, visit) } else { visit(child) }
            }
        }
        let mut found = Vec::new();
        walk(self, &Path::ROOT, before, after, &mut found);
        found
    }

    /// Checks the statements of these nodes, in a tree that has the state.
    pub fn validate_against_state(&self, tree: &Node, paths: Vec<Path>) -> Vec<Violation> {
        let view = View::of_everything(self, tree);
        let check = |path: Path| {
            let at = view.root().follow(self, &path)?;
            let mut musts = self.rules(at.id).musts.iter().zip(&self[at.id].musts);
            let error = musts
                .find_map(|(xpath, must)| check_must(&view, &at, xpath, must).err())?
                .at(path.display(self));
            Some(Violation {
                record: path.clone(),
                path,
                error,
                unwanted: false,
                is_referential: true,
            })
        };
        paths.into_iter().filter_map(check).collect()
    }
}
