//! The notifications of RFC 6470 that the datastores give rise to.

use overpane_data::{Model, Node, Path, diff, patch};
use serde_json::{Value, json};

use crate::{Agent, Caller, Datastore};

pub(super) const CONFIG_CHANGE: &str = "/ietf-netconf-notifications:netconf-config-change";

/// A change with more edits is given by its top nodes.
const MAX_EDITS: usize = 100;

impl Caller {
    /// Who it is, as the members of `common-session-parms`.
    pub fn session_members(&self) -> Value {
        let mut members = json!({"username": self.client.name(), "session-id": self.session.map_or(0, |id| id.0)});
        self.peer
            .inspect(|peer| members["source-host"] = peer.ip().to_canonical().to_string().into());
        members
    }
}

impl Agent {
    pub(crate) fn announce_change(
        &self,
        caller: &Caller,
        datastore: Datastore,
        model: &Model,
        [before, after]: [&Node; 2],
    ) {
        let edit = |path: &Path, operation| json!({"target": path.display(model).to_string(), "operation": operation});
        let edits: Vec<_> = match patch::between(model, before, after, MAX_EDITS) {
            (edits, true) => edits
                .iter()
                .map(|one| {
                    edit(
                        &one.target,
                        match one.operation {
                            "insert" => "create",
                            "move" => "merge",
                            same => same,
                        },
                    )
                })
                .collect(),
            _ => diff::children(Some(before), Some(after))
                .map(|top| match model[top.id].list {
                    None => {
                        edit(&top.id.into(), if top.after.is_some() { "merge" } else { "delete" })
                    }
                    Some(_) => json!({"operation": "merge"}),
                })
                .collect(),
        };
        let by = if caller.peer.is_some() {
            caller.session_members()
        } else {
            json!({"server": [null]})
        };
        if !edits.is_empty() {
            self.announce(
                CONFIG_CHANGE,
                &json!({"changed-by": by, "datastore": datastore.name(), "edit": edits}),
            );
        }
    }

    /// `timeout` is in seconds.
    pub(crate) fn announce_commit(
        &self,
        caller: Option<&Caller>,
        event: &str,
        timeout: Option<u64>,
    ) {
        let mut members = caller.map_or_else(|| json!({}), Caller::session_members);
        members["confirm-event"] = event.into();
        timeout.inspect(|&seconds| members["timeout"] = seconds.into());
        self.announce("/ietf-netconf-notifications:netconf-confirmed-commit", &members);
    }
}
