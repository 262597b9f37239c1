//! A plugin that does whatever the scripts in its configuration and its calls say, and logs each
//! call that it gets.
//!
//! It works on plain JSON in place of generated types, so that tests can pack the one component
//! under any name and with any YANG.

mod deeds;
mod wasi;

use std::collections::BTreeMap;

use overpane_sdk::host::{self, Level};
use overpane_sdk::model::{Key, Model, Path, RawChange, Step};
use overpane_sdk::serde_json::{self, Value, json};
use overpane_sdk::{
    Datastore, Edits, Error, Handler, Outcome, Reply, Responder, Result, Revision, StateRequest,
    View,
};

/// The revision that calls `size` `volume`.
const SECOND_REVISION: &str = "2026-02-01";

struct Change {
    path: String,
    new: Option<Value>,
}

struct Call {
    path: String,
    script: String,
}

impl Model for Change {
    type Call = Call;

    fn change(raw: RawChange) -> Result<Option<Self>> {
        let new = raw.new.map(serde_json::from_str).transpose()?;
        Ok(Some(Self { path: show(raw.path), new }))
    }

    fn call(path: &[Step], input: &str) -> Result<Option<Call>> {
        let input: Value = serde_json::from_str(input)?;
        Ok(Some(Call { path: show(path), script: script(&input, "script").to_owned() }))
    }
}

#[derive(Default)]
struct Rogue {
    nodes: BTreeMap<String, Value>,
}

impl Handler for Rogue {
    type Change = Change;

    fn validate(&self, change: &Change, view: &View) -> Result<()> {
        change.new.iter().try_for_each(|new| deeds::run(script(new, "on-validate"), view).map(drop))
    }

    fn apply(&mut self, Change { path, new }: Change, view: &View) -> Result<()> {
        let Some(new) = new else {
            log(&format!("delete {path}"));
            self.nodes.remove(&path);
            return Ok(());
        };
        log(&format!("set {path}"));
        deeds::run(script(&new, "on-apply"), view)?;
        self.nodes.insert(path, new);
        Ok(())
    }

    fn finish(&mut self, outcome: Outcome) {
        log(if outcome == Outcome::Committed { "committed" } else { "aborted" });
    }

    fn activate(&mut self, view: &View) -> Result<()> {
        let mut scripts = self.nodes.values().map(|node| script(node, "on-activate"));
        scripts.try_for_each(|script| deeds::run(script, view).map(drop))
    }

    /// Takes `state PATH JSON` besides the usual deeds.
    fn state(&self, request: &mut StateRequest, view: &View) -> Result<()> {
        for script in self.nodes.values().map(|node| script(node, "on-state")) {
            match script.strip_prefix("state ").map(first_word) {
                Some((at, json)) => request.put_json(path(at), json.to_owned()),
                None => drop(deeds::run(script, view)?),
            }
        }
        Ok(())
    }

    /// Takes `output JSON`, `edit PATH JSON`, `memory` and `caller` besides the usual deeds.
    fn invoke(&mut self, call: Call, client: &str, view: &View) -> Result<Reply> {
        match first_word(&call.script) {
            ("output", json) => Responder::<Value>::NEW.send(&serde_json::from_str(json)?),
            ("edit", rest) => {
                let ((at, json), mut edits) =
                    (first_word(rest), Edits::together(Datastore::Running));
                edits.merge_json(path(at), json.to_owned());
                edits.then(|_| answer("edited"))
            }
            ("memory", _) => answer(&json!(self.nodes).to_string()),
            ("caller", _) => answer(&format!("{client} called {}", call.path)),
            _ => answer(&deeds::run(&call.script, view)?),
        }
    }

    fn wake(&mut self, _: u32, _: &View) -> Result<()> {
        panic!("woken")
    }

    fn migrate(from: &[Revision], data: &mut Value) -> Result<()> {
        match from[0].date.as_deref() {
            Some(SECOND_REVISION) => rename(data, "volume", "size"),
            _ => rename(data, "size", "volume"),
        }
    }
}

/// The names of some entries make it go wrong.
fn rename(data: &mut Value, old: &str, new: &str) -> Result<()> {
    match data {
        Value::Array(entries) => entries.iter_mut().try_for_each(|entry| rename(entry, old, new)),
        Value::Object(members) => {
            let value = members.remove(old);
            let value = match members.get("name").and_then(Value::as_str) {
                Some("refused") => return Err(Error::failed("this one cannot be migrated")),
                Some("fatal") => panic!("this one is fatal"),
                Some("garbled") => Some("large".into()),
                _ => value,
            };
            members.extend(value.map(|value| (new.to_owned(), value)));
            members.values_mut().try_for_each(|member| rename(member, old, new))
        }
        _ => Ok(()),
    }
}

fn answer(result: &str) -> Result<Reply> {
    Responder::<Value>::NEW.send(&json!({"result": result}))
}

fn log(line: &str) {
    host::log(Level::Info, line);
}

fn script<'v>(node: &'v Value, name: &str) -> &'v str {
    node[name].as_str().unwrap_or_default()
}

fn first_word(text: &str) -> (&str, &str) {
    text.split_once(' ').unwrap_or((text, ""))
}

/// Reads a path like `rogue:box/item=a`.
fn path(text: &str) -> Path {
    let step = |step: &str| {
        let mut parts = step.split('=').map(str::to_owned);
        Step { name: parts.next().unwrap_or_default(), keys: parts.map(Key::Text).collect() }
    };
    text.split('/').map(step).collect()
}

fn show(path: &[Step]) -> String {
    let step = |step: &Step| match &step.keys[..] {
        [Key::Text(key)] => format!("{}={key}", step.name),
        _ => step.name.clone(),
    };
    path.iter().map(step).collect::<Vec<_>>().join("/")
}

overpane_sdk::export!(Rogue);
