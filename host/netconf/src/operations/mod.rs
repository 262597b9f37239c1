//! From a message to the function that answers it.

mod control;
mod edit;
mod place;
mod read;

use std::sync::Arc;

use overpane_agent::{Agent, Call, Caller, Refusal, Snapshot};
use overpane_data::codec::xml::{NETCONF, YANG};
use overpane_data::codec::{Content, Decoder};
use overpane_data::{Error, Model, Node, Path, Tag, charset};
use overpane_schema::{Kind, NodeId};

use crate::Server;
use crate::message::{self, Element};
use crate::monitoring::{Counter, Record};
use crate::reply::{Answer, Outlet};

const NMDA: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-nmda";
const MONITORING: &str = "urn:ietf:params:xml:ns:yang:ietf-netconf-monitoring";

/// How many times a request is read again because the schema was replaced under it.
const MAX_REREADS: usize = 8;

type Outcome = Result<Answer, Refusal>;

struct Exchange<'e> {
    server: &'e Server,
    agent: &'e Agent,
    record: &'e Record,
    caller: &'e Caller,
    snapshot: Arc<Snapshot>,
}

/// It blocks until the client has taken nearly all of the reply.
pub(crate) fn answer(server: &Server, record: &Record, bytes: &[u8], outlet: Outlet) {
    let exchange = || Exchange {
        server,
        agent: &server.agent,
        record,
        caller: &record.caller,
        snapshot: server.agent.snapshot(),
    };
    let (text, mut echo) = (charset::decode(bytes.trim_ascii_start(), None), String::new());
    let has_parameters = |namespace: &str| [NETCONF, "", NMDA, MONITORING].contains(&namespace);
    let operation = text
        .as_ref()
        .map_err(Error::clone)
        .and_then(|text| message::read(text, &mut echo, has_parameters));
    server.sessions.count(record, if operation.is_ok() { Counter::Rpcs } else { Counter::BadRpcs });
    for left in (0..MAX_REREADS).rev() {
        let exchange = exchange();
        let outcome = operation
            .as_ref()
            .map_err(|error| error.clone().into())
            .and_then(|operation| exchange.perform(operation));
        match &outcome {
            Err(refusal) if refusal.is_stale() && left > 0 => continue,
            Err(_) => server.sessions.count(record, Counter::Errors),
            Ok(_) => {}
        }
        return drop(outlet.reply(exchange.model(), &echo, &outcome));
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
            return self.invoke(&path, &input);
        }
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
            _ => {
                let input = Decoder::new(model, &path.join(model[id].children[0]), Content::Any)
                    .decode_element(&mut operation.content())?;
                self.invoke(&path, &input)
            }
        }
    }

    fn invoke(&self, path: &Path, input: &Node) -> Outcome {
        let mut input = input.clone();
        input.retain(|child| !child.is_void(self.model()));
        let call = Call {
            caller: self.caller,
            target: &path.parent(),
            operation: path.id(),
            input: &input,
        };
        Ok(self.agent.invoke(self.model(), &call)?.map_or(Answer::Ok, Answer::Output))
    }
}
