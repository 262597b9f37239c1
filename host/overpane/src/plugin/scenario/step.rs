//! One step of a scenario: what it does, and what it expects.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use overpane_agent::{
    ADMIN, Agent, Call, Caller, Credential, Datastore, Reading, Refusal, Snapshot, Write,
};
use overpane_data::codec::{Content, Encoder, Format, decode_at};
use overpane_data::filter::Filter;
use overpane_data::{Action, Edit, Error, Model, Node, Path, Prefixes};
use overpane_schema::Kind;
use serde::Deserialize;
use serde_json::{Value, json};

const POLL: Duration = Duration::from_millis(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Step {
    merge: Option<String>,
    replace: Option<String>,
    create: Option<String>,
    delete: Option<String>,
    read: Option<String>,
    call: Option<String>,
    notified: Option<String>,

    client: Option<String>,
    datastore: Option<String>,
    value: Option<Value>,
    /// The value as JSON text, for what TOML cannot say.
    json: Option<String>,

    expect: Option<Value>,
    #[serde(default)]
    absent: bool,
    error: Option<ExpectedError>,
    /// For how many seconds a read is tried again, or a notification is waited for.
    #[serde(default)]
    within: f32,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct ExpectedError {
    tag: Option<String>,
    app_tag: Option<String>,
    path: Option<String>,
    /// A part of it.
    message: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Verb {
    Merge,
    Replace,
    Create,
    Delete,
    Read,
    Call,
    Notified,
}

/// An agent, and how far each client has read its notifications.
pub(super) struct Stage<'a> {
    agent: &'a Agent,
    feeds: BTreeMap<&'a str, (Caller, u64)>,
}

impl<'a> Stage<'a> {
    pub(super) fn new(agent: &'a Agent, clients: impl Iterator<Item = &'a str>) -> Result<Self> {
        let feeds = clients.map(|name| {
            let caller =
                agent.snapshot().log_in(Credential::Folder(name.to_owned()).into(), None)?;
            Ok((name, (caller, 0)))
        });
        Ok(Self { agent, feeds: feeds.collect::<Result<_>>()? })
    }

    pub(super) fn play(&mut self, step: &Step) -> Result<()> {
        let (verb, path) = step.verb()?;
        let path = self.agent.snapshot().model().parse_path(path, Prefixes::Json)?;
        let patience = Duration::try_from_secs_f32(step.within)
            .context("`within` takes a number of seconds")?;
        let started = Instant::now();
        loop {
            let outcome = self.perform(step, verb, &path)?;
            let has_more = verb == Verb::Notified && matches!(outcome, Ok(Some(_))) && !step.absent;
            match step.judge(verb, outcome) {
                Err(_) if has_more => {}
                Err(_)
                    if matches!(verb, Verb::Read | Verb::Notified)
                        && started.elapsed() < patience =>
                {
                    std::thread::sleep(POLL)
                }
                verdict => return verdict,
            }
        }
    }

    /// The outer error is the scenario's own mistake, and the inner one is the agent's refusal.
    fn perform(
        &mut self,
        step: &Step,
        verb: Verb,
        path: &Path,
    ) -> Result<Result<Option<Value>, Error>> {
        let (agent, snapshot) = (self.agent, self.agent.snapshot());
        let (model, name) = (snapshot.model(), step.client.as_deref().unwrap_or(ADMIN));
        let (caller, feed) = self
            .feeds
            .get_mut(name)
            .with_context(|| format!("there is no client {name}; add it under [clients]"))?;
        let first = |refusal: Refusal| refusal.0[0].clone();
        let datastore = step.datastore(&snapshot, verb)?;
        let text = step.json.clone().or_else(|| step.value.as_ref().map(Value::to_string));
        let kind = model[path.id()].kind;
        ensure!(
            (verb == Verb::Call) == (kind == Kind::Operation),
            "`call` goes with the path of an RPC or an action"
        );
        ensure!(
            (verb == Verb::Notified) == (kind == Kind::Notification),
            "`notified` goes with the path of a notification"
        );

        Ok(match verb {
            Verb::Read => agent
                .read(&snapshot, caller.client, &Reading::new(datastore, Filter::At(path.clone())))
                .map(|tree| tree.get(path).map(|node| to_json(model, node))),
            Verb::Notified => Ok(agent
                .next_notification(caller.client, path, feed)
                .map(|node| to_json(model, &node))),
            Verb::Call => decode_at(
                model,
                &path.join(model[path.id()].children[0]),
                text.as_deref().unwrap_or("{}"),
                Content::Any,
            )
            .and_then(|input| {
                agent
                    .invoke(
                        model,
                        &Call {
                            caller,
                            target: &path.parent(),
                            operation: path.id(),
                            input: &input,
                        },
                    )
                    .map_err(first)
            })
            .map(|output| Some(output.map_or(json!({}), |output| to_json(model, &output)))),
            Verb::Merge | Verb::Replace | Verb::Create | Verb::Delete => {
                let node = || {
                    anyhow::Ok(decode_at(
                        model,
                        path,
                        text.as_deref().context("give a `value`")?,
                        Content::Config,
                    ))
                };
                let action = match verb {
                    Verb::Merge => node()?.map(Action::Merge),
                    Verb::Replace => node()?.map(Action::Replace),
                    Verb::Create => node()?.map(Action::Create),
                    _ => Ok(Action::Delete),
                };
                action.and_then(|action| {
                    agent
                        .write(
                            model,
                            caller,
                            Write::of(datastore, Edit::new(path.clone(), action)),
                            |_| Ok(None),
                        )
                        .map_err(first)
                })
            }
        })
    }
}

impl Step {
    fn verb(&self) -> Result<(Verb, &str)> {
        let all = [
            (Verb::Merge, &self.merge),
            (Verb::Replace, &self.replace),
            (Verb::Create, &self.create),
            (Verb::Delete, &self.delete),
            (Verb::Read, &self.read),
            (Verb::Call, &self.call),
            (Verb::Notified, &self.notified),
        ];
        let mut given = all.into_iter().filter_map(|(verb, path)| Some((verb, path.as_deref()?)));
        given.next().filter(|_| given.next().is_none()).context(
            "a step has exactly one of merge, replace, create, delete, read, call and notified",
        )
    }

    fn datastore(&self, snapshot: &Snapshot, verb: Verb) -> Result<Datastore> {
        let name = self.datastore.as_deref().unwrap_or(if verb == Verb::Read {
            "operational"
        } else {
            "running"
        });
        Ok(snapshot.datastore(name)?)
    }

    fn judge(&self, verb: Verb, outcome: Result<Option<Value>, Error>) -> Result<()> {
        let found = match (outcome, &self.error) {
            (Ok(found), None) => found,
            (Ok(_), Some(_)) => bail!("it succeeded, and an error was expected"),
            (Err(error), None) => bail!("it was refused: {error}"),
            (Err(error), Some(expected)) => {
                let is = |expected: &Option<String>, actual: Option<&str>| {
                    expected.is_none() || expected.as_deref() == actual
                };
                let fits = is(&expected.tag, Some(error.tag.name()))
                    && is(&expected.app_tag, error.app_tag.as_deref())
                    && is(&expected.path, error.path.as_deref())
                    && expected.message.as_ref().is_none_or(|part| error.message.contains(part));
                ensure!(fits, "the error is not the one expected: {error}");
                return Ok(());
            }
        };
        match (found, &self.expect) {
            (Some(found), _) if self.absent => bail!("expected nothing, and found {found}"),
            (Some(found), Some(expected)) if !fits(expected, &found) => {
                bail!("expected {expected}, and found {found}")
            }
            (None, Some(expected)) => bail!("expected {expected}, and found nothing"),
            (None, None) if !self.absent && matches!(verb, Verb::Read | Verb::Notified) => {
                bail!("found nothing")
            }
            _ => Ok(()),
        }
    }
}

/// An object may have more members than were expected. A number also stands for its text, which is
/// how JSON has 64-bit integers.
fn fits(expected: &Value, found: &Value) -> bool {
    match (expected, found) {
        (Value::Object(expected), Value::Object(found)) => expected
            .iter()
            .all(|(name, value)| found.get(name).is_some_and(|found| fits(value, found))),
        (Value::Array(expected), Value::Array(found)) => {
            expected.len() == found.len()
                && expected.iter().zip(found).all(|(one, other)| fits(one, other))
        }
        (Value::Number(number), Value::String(text)) => number.to_string() == *text,
        _ => expected == found,
    }
}

fn to_json(model: &Model, node: &Node) -> Value {
    let mut json = Vec::new();
    Encoder::new(model, Format::Json).push_value(node, &mut json);
    serde_json::from_slice(&json).unwrap_or_default()
}
