//! From a message to the function that answers it.

mod control;
mod edit;
mod place;
mod read;

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use overpane_agent::{Agent, Call, Caller, Refusal, Snapshot};
use overpane_data::codec::xml::{I2RS, Item, NETCONF, YANG};
use overpane_data::codec::{Content, Decoder};
use overpane_data::{Error, Model, Node, Path, Tag, charset};
use overpane_schema::{Kind, NodeId};

use crate::Server;
use crate::message::{self, Element};
use crate::monitoring::{Counter, Record};
use crate::reply::{Answer, Outlet};

const NMDA: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-nmda";
const NOTIFICATION: &str = "urn:ietf:params:xml:ns:netconf:notification:1.0";
const MONITORING: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-monitoring";

/// How many times a request is read again because the schema was replaced under it.
const MAX_REREADS: usize = 8;

type Outcome = Result<Answer, Refusal>;

struct Exchange<'e> {
    server: &'e Server,
    agent: &'e Agent,
    record: &'e Record,
    caller: &'e Caller,
    /// Answers a write before it has been applied, given its number.
    accepted: &'e dyn Fn(u64),
    snapshot: Arc<Snapshot>,
}

/// It blocks until the client has taken nearly all of the reply.
pub(crate) fn answer(
    server: &Server,
    record: &Record,
    bytes: Result<&[u8], &Error>,
    outlet: Outlet,
) {
    let (text, mut echo, mut caller) = (
        bytes
            .map_err(Error::clone)
            .and_then(|bytes| charset::decode(bytes.trim_ascii_start(), None)),
        String::new(),
        record.caller.clone(),
    );
    server.agent.begin(&mut caller);
    let has_parameters =
        |namespace: &str| [NETCONF, "", NMDA, MONITORING, NOTIFICATION].contains(&namespace);
    let operation = text
        .as_ref()
        .map_err(Error::clone)
        .and_then(|text| message::read(text, &mut echo, has_parameters));
    server.sessions.count(record, if operation.is_ok() { Counter::Rpcs } else { Counter::BadRpcs });
    let operation = operation.and_then(|mut operation| {
        caller.operation = operation.name.as_str().into();
        operation.take_options(&mut caller.options).map(|()| operation)
    });
    let outlet = Cell::new(Some(outlet));
    let send = |model: &Model, outcome: &Outcome| {
        let Some(outlet) = outlet.take() else { return };
        if outcome.is_err() {
            server.sessions.count(record, Counter::Errors);
        }
        drop(outlet.reply(model, &echo, outcome));
    };
    for left in (0..MAX_REREADS).rev() {
        let snapshot = server.agent.snapshot();
        let accepted = |serial| {
            send(
                snapshot.model(),
                &Ok(Answer::Xml(format!("<write-id xmlns=\"{I2RS}\">{serial}</write-id>"))),
            )
        };
        let exchange = Exchange {
            server,
            agent: &server.agent,
            record,
            caller: &caller,
            accepted: &accepted,
            snapshot: snapshot.clone(),
        };
        let outcome = operation
            .as_ref()
            .map_err(|error| error.clone().into())
            .and_then(|operation| exchange.perform(operation));
        if left == 0 || !outcome.as_ref().is_err_and(Refusal::is_stale) {
            caller.note(snapshot.model(), |_| {});
            let name = if caller.operation.is_empty() { "rpc" } else { &caller.operation };
            server.agent.trace(
                &caller,
                record.transport,
                name,
                outcome.as_ref().err().map(|refusal| &refusal.0[0]),
            );
            return send(snapshot.model(), &outcome);
        }
    }
}

impl Exchange<'_> {
    fn model(&self) -> &Arc<Model> {
        self.snapshot.model()
    }

    fn perform(&self, operation: &Element) -> Outcome {
        let (model, name) = (self.model(), operation.name.as_str());
        let namespace = if operation.namespace.is_empty() { NETCONF } else { &operation.namespace };
        if (namespace, name) == (YANG, "action") {
            let (path, input) = Decoder::decode_action(model, &mut operation.content())?;
            return self.invoke(self.caller, &path, &input);
        }
        let namespace = match (namespace, name) {
            (NETCONF, "link-ephemeral") => I2RS,
            (NETCONF, "create-subscription") => NOTIFICATION,
            _ => namespace,
        };
        let id =
            model.module_in(namespace).and_then(|module| model.message(NodeId::ROOT, module, name));
        let id = id.filter(|&id| model[id].kind == Kind::Operation).ok_or_else(|| {
            Error::new(
                Tag::OperationNotSupported,
                format!("there is no operation {name:.80?} in the namespace {namespace:.200?}"),
            )
        })?;
        let path = Path::from(id);
        self.agent.authorize(&self.snapshot, self.caller.client, &path)?;
        match (namespace, name) {
            (NETCONF, "get" | "get-config") => self.get(operation),
            (NMDA, "get-data") => self.get_data(operation),
            (MONITORING, "get-schema") => self.get_schema(operation),
            (NETCONF, "edit-config") | (NMDA, "edit-data") => self.edit(operation),
            (NETCONF, "copy-config") => self.copy(operation),
            (NETCONF, "delete-config") => self.delete(operation),
            (NETCONF, "validate") => self.validate(operation),
            (NETCONF, _) => self.control(operation).map(|()| Answer::Ok),
            (NOTIFICATION, _) => self.subscribe(operation),
            (I2RS, "link-ephemeral") => self.link(operation),
            _ => {
                let (caller, fault) = (RefCell::new(self.caller.clone()), RefCell::new(Ok(())));
                let take = |name: &str, text: &str| {
                    caller
                        .borrow_mut()
                        .options
                        .set(name, text)
                        .unwrap_or_else(|error| *fault.borrow_mut() = Err(error))
                };
                let (parent, options) =
                    (path.join(model[id].children[0]), (namespace != I2RS).then_some(&take as _));
                let input = Decoder { options, ..Decoder::new(model, &parent, Content::Any) }
                    .decode_element(&mut operation.content())
                    .map_err(overpane_agent::tag_bad_filter)?;
                fault.into_inner()?;
                self.invoke(&caller.borrow(), &path, &input)
            }
        }
    }

    /// The draft gives no syntax, so the datastore may be text or an element, at any depth.
    fn link(&self, operation: &Element) -> Outcome {
        let (mut reader, mut depth, mut word) = (operation.content(), 0, String::new());
        while depth >= 0 {
            match reader.item()? {
                Item::Start(start) => {
                    (depth, word) = (depth + 1, start.local_name().into_inner().to_owned())
                }
                Item::Text(text) if !text.trim_ascii().is_empty() => {
                    word = text.trim_ascii().to_owned()
                }
                Item::Text(_) => {}
                Item::End => depth -= 1,
            }
        }
        if !matches!(word.as_str(), "running" | "writable-running" | "candidate") {
            return Err(Error::invalid(
                "give <target>running</target> or <target>candidate</target>",
            )
            .into());
        }
        self.record.is_linked.store(word == "candidate", Relaxed);
        Ok(Answer::Ok)
    }

    fn invoke(&self, caller: &Caller, path: &Path, input: &Node) -> Outcome {
        let mut input = input.clone();
        input.retain(|child| !child.is_void(self.model()));
        let call = Call { caller, target: &path.parent(), operation: path.id(), input: &input };
        Ok(self.agent.invoke(self.model(), &call)?.map_or(Answer::Ok, Answer::Output))
    }
}
