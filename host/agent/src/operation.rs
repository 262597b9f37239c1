//! RPCs and actions.

use std::sync::Arc;

use overpane_data::codec::{Content, Decoder};
use overpane_data::{Error, Model, Node, Path, Tag};
use overpane_schema::{Level, NodeId};

use crate::write::{Job, OnError, Refusal, schema_changed};
use crate::{Agent, Call, Handler, Progress, Request, Snapshot, Views};

/// How many times one call may ask for edits.
const MAX_ROUNDS: usize = 16;

impl Agent {
    /// Runs an operation whose input was read under `model`, and returns its output.
    pub fn invoke(&self, model: &Arc<Model>, call: &Call) -> Result<Option<Node>, Refusal> {
        call.caller.note(model, |trail| {
            (trail.paths, trail.input) =
                (vec![call.target.join(call.operation)], Some(call.input.clone()))
        });
        self.run(model, call)
            .inspect(|output| call.caller.note(model, |trail| trail.output = output.clone()))
    }

    fn run(&self, model: &Arc<Model>, call: &Call) -> Result<Option<Node>, Refusal> {
        self.authorize(
            &*self.current(model)?,
            call.caller.client,
            &call.target.join(call.operation),
        )?;
        let path = model.path(call.operation);
        let level = call.caller.options.level;
        if level != Level::FullCheck {
            self.snapshot().check_level(call.operation, Level::FullCheck, level)?;
        }
        if let Some(name) = path.strip_prefix("/overpane-i2rs:") {
            check_call(&self.snapshot(), model, call)?;
            return self.serve_i2rs(model, name, call).map(|()| None);
        }
        let service = self
            .services
            .read()
            .iter()
            .find(|service| service.serves().contains(&path.as_str()))
            .cloned();
        if service.is_some()
            || path.starts_with("/ietf-subscribed-notifications:")
            || path.starts_with("/ietf-yang-push:")
        {
            let snapshot = self.snapshot();
            check_call(&snapshot, model, call)?;
            let members = service.map_or_else(
                || self.serve_subscriptions(&snapshot, call),
                |service| service.invoke(&snapshot, call),
            )?;
            let output = model[call.operation].children[1];
            let output = Decoder::new(model, &Path::ROOT, Content::Any)
                .decode_value(output, &members.to_string())?;
            return Ok(Some(output).filter(|output| !output.children().is_empty()));
        }

        // What the handler reads stays true until its edits are made.
        let mut waiters = self.writer.lock();
        let (handler, mut progress) = self.patiently(&mut waiters, |_| {
            let snapshot = self.snapshot();
            check_call(&snapshot, model, call)?;
            let handler = snapshot.layout.handler(call.operation).cloned();
            let handler = handler.ok_or_else(|| {
                let message = match path.to_string().starts_with("/ietf-netconf") {
                    true => format!("{path} needs a NETCONF session"),
                    false => format!("no plugin serves {path}"),
                };
                Error::new(Tag::OperationNotSupported, message)
            })?;
            let progress = handler.invoke(&Views::steady(&snapshot), call)?;
            Ok((handler, progress))
        })?;
        let mut snapshot = self.snapshot();
        for _ in 0..MAX_ROUNDS {
            let (pane, requests, independent) = match progress {
                Progress::Done(output) => {
                    return Ok(check_output(&snapshot, &*handler, call, output)?);
                }
                Progress::Edit { pane, requests, independent } => (pane, requests, independent),
            };
            requests.iter().try_for_each(|request| check_reach(model, &*handler, request))?;
            let on_error = if independent { OnError::Continue } else { OnError::Abort };
            let job = Job::direct(&snapshot, call.caller, pane.datastore(), pane, &requests)?;
            let failed = self.carry_out(&mut waiters, &Job { on_error, vouched: level, ..job })?;
            snapshot = self.snapshot();
            progress = handler.resume(&Views::steady(&snapshot), call, &failed)?;
        }
        let message = format!(
            "the plugin {} asked for edits more than {MAX_ROUNDS} times in one call",
            handler.name()
        );
        Err(Error::new(Tag::OperationFailed, message).into())
    }
}

fn check_call(snapshot: &Snapshot, model: &Arc<Model>, call: &Call) -> Result<(), Error> {
    if !Arc::ptr_eq(model, snapshot.model()) {
        return Err(schema_changed());
    }
    let effective = &snapshot.effective;
    // State is not at hand, so only the part of the target that is configuration must exist.
    let stored = call.target.iter().rposition(|step| model[step.id].config && step.key.is_some());
    if stored.is_some_and(|last| effective.tree.get(&call.target[..=last]).is_none()) {
        return Err(
            Error::new(Tag::DataMissing, "it does not exist").at(call.target.display(model))
        );
    }
    model.validate_message(
        &effective.tree,
        &effective.index,
        call.target,
        call.input,
        call.caller.options.level,
    )
}

fn check_output(
    snapshot: &Snapshot,
    handler: &dyn Handler,
    call: &Call,
    output: Option<Node>,
) -> Result<Option<Node>, Error> {
    let (model, effective) = (snapshot.model(), &snapshot.effective);
    let output =
        output.unwrap_or_else(|| Node::inner(model[call.operation].children[1], Vec::new()));
    model
        .validate_message(&effective.tree, &effective.index, call.target, &output, Level::FullCheck)
        .map_err(|error| {
            Error::new(
                Tag::OperationFailed,
                format!("the plugin {} gave invalid output: {error}", handler.name()),
            )
            .with_app_tag("plugin-misbehaved")
        })?;
    Ok(Some(output).filter(|output| !output.children().is_empty()))
}

/// A caller lends a handler its rights only over the handler's own modules.
fn check_reach(model: &Model, handler: &dyn Handler, request: &Request) -> Result<(), Error> {
    let path = &request.edit.path;
    let is_own =
        |id: NodeId| handler.modules().iter().any(|own| model[model[id].module].name == *own);
    if is_own(path.id()) && request.edit.action.node().is_none_or(|node| node.all(&is_own)) {
        return Ok(());
    }
    let message = format!("the plugin {} tried to edit outside its own modules", handler.name());
    Err(Error::new(Tag::AccessDenied, message)
        .with_app_tag("plugin-misbehaved")
        .at(path.display(model)))
}
