//! Locks, commits and the end of sessions.

use std::num::NonZeroU32;
use std::time::Duration;

use overpane_agent::{Confirm, Refusal, SessionId};
use overpane_data::{Error, Tag};

use super::Exchange;
use super::place::EPHEMERAL;
use crate::message::Element;
use crate::monitoring::Ending;

const CONFIRM_TIMEOUT: u32 = 600;

impl Exchange<'_> {
    pub(super) fn control(&self, operation: &Element) -> Result<(), Refusal> {
        let (agent, own, token) = (self.agent, self.record.id, operation.text_of("persist-id"));
        match operation.name.as_str() {
            name @ ("lock" | "unlock") => {
                operation.takes(&["target"])?;
                let datastore = self.place(operation, "target")?.datastore()?;
                Ok(if name == "lock" {
                    agent.lock(own, datastore)
                } else {
                    agent.unlock(own, datastore)
                }?)
            }
            "commit" => self.commit(operation, token),
            "cancel-commit" => {
                operation.takes(&["persist-id"])?;
                agent.cancel_commit(self.caller, token)
            }
            "discard-changes" => {
                Ok(operation.takes(&[]).and_then(|()| agent.discard_changes(self.caller))?)
            }
            // The drafts let these two name the ephemeral datastore, which has nothing to release.
            "close-session" => {
                operation.takes(&["target", EPHEMERAL[0], EPHEMERAL[1]])?;
                self.server.end(own, Ending::Closed);
                Ok(())
            }
            _ => {
                operation.takes(&["session-id", "target", EPHEMERAL[0], EPHEMERAL[1]])?;
                operation.require("session-id")?;
                let victim = SessionId(operation.parsed("session-id")?.unwrap_or_default());
                if victim == own {
                    return Err(
                        Error::invalid("a session cannot kill itself; send close-session").into()
                    );
                }
                let was_open = self.server.end(victim, Ending::Killed(own));
                Ok(was_open
                    .then_some(())
                    .ok_or_else(|| Error::invalid(format!("there is no session {victim}")))?)
            }
        }
    }

    fn commit(&self, operation: &Element, token: Option<&str>) -> Result<(), Refusal> {
        let mut named =
            operation.children.iter().flat_map(|child| child.children.iter().chain([child]));
        if named.any(|element| EPHEMERAL.contains(&element.name.as_str())) {
            return Err(Error::new(
                Tag::OperationNotSupported,
                "the ephemeral datastore has no commit; an edit takes effect at once",
            )
            .into());
        }
        operation.takes(&["confirmed", "confirm-timeout", "persist", "persist-id"])?;
        let seconds = operation.parsed("confirm-timeout")?.map_or(CONFIRM_TIMEOUT, NonZeroU32::get);
        let confirm = Confirm {
            timeout: Duration::from_secs(seconds.into()),
            persist: operation.text_of("persist").map(str::to_owned),
        };
        self.agent.commit(self.caller, operation.get("confirmed").map(|_| &confirm), token)?;
        self.server.deadline_changed.notify_one();
        Ok(())
    }
}
