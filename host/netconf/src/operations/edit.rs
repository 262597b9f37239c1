//! `edit-config`, `edit-data`, `copy-config`, `delete-config` and `validate`.

use std::sync::atomic::Ordering::Relaxed;

use overpane_agent::{Datastore, Defaults, OnError, Reading, Refusal, Write};
use overpane_data::codec::xml::NETCONF;
use overpane_data::codec::{Content, Decoder, Encoder, Format, Operation, Script};
use overpane_data::{Action, Edit, Error, Model, Node, Path, diff};

use super::place::Place;
use super::{Exchange, Outcome};
use crate::files;
use crate::message::Element;
use crate::reply::Answer;

impl Exchange<'_> {
    fn write(&self, write: Write) -> Outcome {
        let write =
            Write { accepted: self.caller.options.is_async.then_some(self.accepted), ..write };
        self.agent.write(self.model(), self.caller, write, |_| Ok(Answer::Ok))
    }

    fn script(
        &self,
        place: &Place,
        target: Option<Datastore>,
        default: Operation,
        split: bool,
    ) -> Result<Script, Error> {
        self.document(place, |reader| {
            let root = Path::ROOT;
            Decoder {
                writer: (target == Some(Datastore::Ephemeral)).then(|| self.caller.client.name()),
                ..Decoder::new(self.model(), &root, Content::Config)
            }
            .decode_edits(reader, default, split)
        })
    }

    pub(super) fn edit(&self, operation: &Element) -> Outcome {
        let datastore = if operation.name == "edit-data" {
            operation.takes(&["datastore", "default-operation", "config", "url"])?;
            self.named(operation.require("datastore")?)?.datastore()?
        } else {
            operation.takes(&["target", "default-operation", "test-option", "config", "url"])?;
            self.place(operation, "target")?.datastore()?
        };
        let is_default = |operation: &Operation| {
            matches!(operation, Operation::Merge | Operation::Replace | Operation::None)
        };
        let default = operation
            .choice("default-operation", |name| Operation::named(name).filter(is_default))?;
        // `set` is validated too, since no datastore that handlers follow may be invalid.
        let test_only = operation.choice("test-option", |name| {
            ["test-only", "test-then-set", "set"].contains(&name).then(|| name == "test-only")
        })?;
        let on_error = match self.caller.options.on_error {
            // Many clients always send this, and expect local configuration to be left whole.
            Some(OnError::Stop) if datastore != Datastore::Ephemeral => OnError::Abort,
            other => other.unwrap_or_default(),
        };
        let content = self.named(
            operation
                .get("url")
                .filter(|_| operation.get("config").is_none())
                .map_or_else(|| operation.require("config"), Ok)?,
        )?;
        let edits = self.script(
            &content,
            Some(datastore),
            default.unwrap_or(Operation::Merge),
            on_error != OnError::Abort,
        )?;
        self.write(Write {
            on_error,
            test_only: test_only.unwrap_or_default(),
            ..Write::all(datastore, edits)
        })
    }

    /// The configuration in a place, as far as the caller may read it.
    fn configuration(
        &self,
        operation: &Element,
        place: &Place,
        defaults: Defaults,
    ) -> Result<Node, Refusal> {
        let (model, filter) = (self.model(), self.filter(operation)?);
        if let Place::Datastore(datastore) = *place {
            return Ok(unowned(
                model,
                &self.read(Reading {
                    config: Some(true),
                    defaults,
                    ..Reading::new(datastore, filter)
                })?,
            ));
        }
        let mut tree = Node::root();
        self.script(place, None, Operation::Replace, false)?
            .into_iter()
            .try_for_each(|edit| edit?.apply(model, &mut tree))?;
        Ok(filter.apply(model, &tree, None)?)
    }

    pub(super) fn copy(&self, operation: &Element) -> Outcome {
        operation.takes(&["target", "source", "filter", "with-defaults"])?;
        let (source, target) = (self.place(operation, "source")?, self.place(operation, "target")?);
        let defaults = operation.choice("with-defaults", Defaults::named)?.unwrap_or_default();
        let same = || Err(Error::invalid("the source and the target are the same").into());
        match (&source, target) {
            (Place::Datastore(from), Place::Datastore(to)) if *from == to => same(),
            (Place::Url(from), Place::Url(to)) if files::name(from)? == files::name(to)? => same(),
            (Place::Datastore(Datastore::Running), Place::Datastore(Datastore::Startup))
                if operation.get("filter").is_none() =>
            {
                Ok(self.agent.save_running(self.caller).map(|()| Answer::Ok)?)
            }
            (_, Place::Url(url)) => {
                let tree = self.configuration(operation, &source, defaults)?;
                let encoder = Encoder { pretty: true, ..Encoder::new(self.model(), Format::Xml) };
                self.server.files.write(url, self.record.id.0, |file| {
                    encoder.encode(tree.children(), Some(["", NETCONF, "config"]), file)
                })?;
                Ok(Answer::Ok)
            }
            (_, target) => {
                let tree = self.configuration(operation, &source, Defaults::Explicit)?;
                self.write(Write::of(
                    target.datastore()?,
                    Edit::new(Path::ROOT, Action::Replace(tree)),
                ))
            }
        }
    }

    pub(super) fn delete(&self, operation: &Element) -> Outcome {
        operation.takes(&["target", "filter"])?;
        let everything = Edit::new(Path::ROOT, Action::Remove);
        match (self.place(operation, "target")?, operation.get("filter")) {
            (Place::Url(url), None) => Ok(self.server.files.delete(url).map(|()| Answer::Ok)?),
            (Place::Datastore(datastore @ (Datastore::Startup | Datastore::Ephemeral)), None) => self.write(Write::of(datastore, everything)),
            (Place::Datastore(datastore @ Datastore::Ephemeral), Some(_)) => {
                let (selected, mut edits) = (self.read(Reading::new(datastore, self.filter(operation)?))?, Vec::new());
                removals(self.model(), &Path::ROOT, &selected, self.snapshot.configuration(datastore), &mut edits);
                self.write(Write::all(datastore, edits))
            }
            _ => Err(Error::invalid("only startup, the ephemeral datastore and a file can be deleted, and only the ephemeral datastore in part").into()),
        }
    }

    pub(super) fn validate(&self, operation: &Element) -> Outcome {
        operation.takes(&["source", "filter"])?;
        let (scopes, is_linked) =
            (self.filter(operation)?.scopes(self.model()), self.record.is_linked.load(Relaxed));
        let tree = match self.place(operation, "source")? {
            Place::Datastore(datastore)
                if matches!(datastore, Datastore::Ephemeral | Datastore::Effective)
                    || is_linked && datastore == Datastore::Candidate =>
            {
                return self
                    .agent
                    .validate_ephemeral(self.caller, &scopes, is_linked)
                    .map(|()| Answer::Ok);
            }
            Place::Datastore(datastore @ (Datastore::Candidate | Datastore::Startup)) => {
                self.snapshot.configuration(datastore).clone()
            }
            Place::Datastore(Datastore::Operational) => {
                return Err(Error::invalid("only configuration can be validated").into());
            }
            // Every write to it has been validated.
            Place::Datastore(_) => return Ok(Answer::Ok),
            document => self.configuration(operation, &document, Defaults::Explicit)?,
        };
        self.agent.validate(self.model(), self.caller, &tree).map(|()| Answer::Ok)
    }
}

/// A copy takes the values, and not who holds them.
fn unowned(model: &Model, node: &Node) -> Node {
    let mut copy = node.mapped(model, |_, child| Some(unowned(model, child)));
    if !copy.holders().is_empty() {
        copy.meta = None;
    }
    node.annotations().iter().fold(copy, |copy, (name, value)| copy.annotated(name, value.clone()))
}

/// Removes the nodes of `whole` that are in `selected` with all that they hold.
fn removals(model: &Model, path: &Path, selected: &Node, whole: &Node, edits: &mut Script) {
    diff::each(None, Some(selected), |child| {
        let step = child.step();
        match (child.after, whole.step(&step)) {
            _ if model[step.id].is_key => {}
            (Some(part), Some(all)) if part.has_same_data(all) => {
                edits.push(Ok(Edit::new(path.join(step), Action::Remove)))
            }
            (Some(part), Some(all)) => removals(model, &path.join(step), part, all, edits),
            _ => {}
        }
    });
}
