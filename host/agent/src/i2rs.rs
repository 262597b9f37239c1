//! The RPCs of `overpane-i2rs`, and what the agent shows of who holds what.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;
use overpane_data::{Action, Edit, Error, Members, Model, Node, Path, Prefixes, Tag, Value};
use serde_json::json;

use crate::write::{Job, Plan, Task, Withdrawal};
use crate::{Agent, Call, Caller, Datastore, Pane, Refusal, Service, Snapshot};

impl Agent {
    pub(crate) fn serve_i2rs(
        &self,
        model: &Arc<Model>,
        name: &str,
        call: &Call,
    ) -> Result<(), Refusal> {
        let (input, caller) = (Members::of(model, call.input), call.caller);
        let path = |text: &str| {
            if text.is_empty() { Ok(Path::ROOT) } else { model.parse_path(text, Prefixes::Json) }
        };
        let under = path(&input.at("path").text())?;
        match name {
            "validate-ephemeral" => {
                return self.validate_ephemeral(
                    caller,
                    &[under],
                    input.at("link-ephemeral").text() == "candidate",
                );
            }
            "link-ephemeral" => {
                return Err(Error::new(
                    Tag::OperationNotSupported,
                    "RESTCONF has no session to link; add ?link-ephemeral=candidate to a GET",
                )
                .into());
            }
            _ => {}
        }
        self.patiently(&mut self.writer.lock(), |waiters| {
            let snapshot = self.current(model)?;
            let withdrawal = match name {
                "mark-stale" => {
                    waiters.stale.insert(
                        caller.client,
                        (self.serial.load(Relaxed) + 1, input.at("path").text().into()),
                    );
                    return Ok(());
                }
                "sweep" => {
                    let (before, under) = waiters
                        .stale
                        .get(&caller.client)
                        .ok_or_else(|| Error::invalid("nothing is stale; call mark-stale first"))?;
                    Withdrawal { client: caller.client, under: path(under)?, before: *before }
                }
                _ => {
                    let named = input
                        .at("client")
                        .value()
                        .map(|name| name.text())
                        .filter(|name| name != caller.client.name());
                    if named.is_some() {
                        let guard = model
                            .find("/ietf-netconf:kill-session")
                            .map(Into::into)
                            .unwrap_or_default();
                        self.authorize(&snapshot, caller.client, &guard).map_err(|error| {
                            error.context(
                                "withdrawing another client takes the right to call kill-session",
                            )
                        })?;
                    }
                    let client = named.map(|name| {
                        snapshot
                            .clients
                            .find(&name)
                            .ok_or_else(|| Error::invalid(format!("there is no client {name:?}")))
                    });
                    Withdrawal {
                        client: client.transpose()?.unwrap_or(caller.client),
                        under: under.clone(),
                        before: u64::MAX,
                    }
                }
            };
            self.carry_out(
                waiters,
                &Job { task: Task::Withdraw(withdrawal), ..Job::new(caller, Pane::Ephemeral, &[]) },
            )?;
            if name == "sweep" {
                waiters.stale.remove(&caller.client);
            }
            Ok(())
        })
    }

    /// Empties the ephemeral datastore, so that handlers leave the system as local configuration has it.
    pub fn clear_ephemeral(&self) {
        let (mut writing, caller) = (self.writer.lock(), Caller::agent());
        let job = Job { task: Task::Clear, ..Job::new(&caller, Pane::Ephemeral, &[]) };
        if let Err(refusal) = self.patiently(&mut writing, |waiters| self.carry_out(waiters, &job))
        {
            tracing::error!(
                "ephemeral data stays in force until the next start: {:?}",
                refusal.0[0].to_string()
            );
        }
    }

    /// What a commit of `candidate` would come to.
    pub(crate) fn plan_commit(&self, caller: &Caller) -> Result<Option<Plan>, Refusal> {
        let (agent, plan) = (Caller::agent(), RefCell::new(None));
        self.patiently(&mut self.writer.lock(), |waiters| {
            let (snapshot, take) = (self.snapshot(), |made| *plan.borrow_mut() = Some(made));
            let requests = [Edit::new(
                Path::ROOT,
                Action::Replace(snapshot.configuration(Datastore::Candidate).clone()),
            )
            .into()];
            let job = Job {
                test_only: true,
                preview: Some(&take),
                ..Job::new(&agent, Pane::Local, &requests)
            };
            self.carry_out(waiters, &job).map_err(|refusal| {
                refusal.map(|error| snapshot.discreet(caller.client, Datastore::Effective, error))
            })
        })?;
        Ok(plan.into_inner())
    }

    /// The datastores as they would be after a commit of `candidate`, in the schema `model`.
    pub fn linked(&self, model: &Arc<Model>, caller: &Caller) -> Result<Arc<Snapshot>, Refusal> {
        let after = self
            .plan_commit(caller)?
            .map(|plan| plan.after)
            .filter(|after| Arc::ptr_eq(after.model(), model));
        Ok(after.ok_or_else(crate::write::schema_changed)?.into())
    }
}

impl Snapshot {
    /// Adds to each unit who owns it, and what came with that client's last write of it.
    pub(crate) fn with_owners(&self, node: &Node) -> Node {
        let model = self.model();
        if !model[node.id()].marks.leads_to_ephemeral {
            return node.clone();
        }
        let node = if model[node.id()].marks.atomic {
            node.clone()
        } else {
            node.mapped(model, |_, child| Some(self.with_owners(child)))
        };
        let Some((owner, priority)) = self.clients.owner(&node) else { return node };
        let hold = node.holders().iter().find(|hold| hold.client == owner.0).cloned();
        let notes = [
            ("overpane-i2rs:owner", Some(owner.name().into())),
            ("overpane-i2rs:priority", Some(Value::Int(priority.0.into()))),
            (
                "overpane-i2rs:secondary-identity",
                hold.as_ref().and_then(|hold| Some(hold.secondary.as_ref()?.as_str().into())),
            ),
            (
                "overpane-i2rs:time",
                hold.as_ref().and_then(|hold| {
                    Some(Timestamp::from_microsecond(hold.time).ok()?.to_string().as_str().into())
                }),
            ),
            ("overpane-i2rs:write-id", hold.map(|hold| Value::Uint64(hold.serial))),
        ];
        notes
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
            .fold(node, |node, (name, value)| node.annotated(name, value))
    }
}

/// Each client's priority and count of units.
pub(crate) struct Holdings;

impl Service for Holdings {
    fn serves(&self) -> &[&'static str] {
        &["/overpane-agent:clients"]
    }

    fn state(&self, snapshot: &Snapshot, _: &Path) -> serde_json::Value {
        let clients = snapshot.clients.all().map(|client| {
            let units = snapshot.holdings.get(&client).unwrap_or(&0).to_string();
            json!({"name": client.name(), "effective-priority": snapshot.clients.priority(client).0, "units": units})
        });
        json!({"overpane-agent:clients": {"client": clients.collect::<serde_json::Value>()}})
    }
}
