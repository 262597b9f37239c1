//! `<rpc-reply>`. A large one is encoded as the client takes it, so memory stays flat.

use std::io::{self, Write};

use overpane_agent::Refusal;
use overpane_data::codec::xml::NETCONF;
use overpane_data::codec::{Encoder, Format};
use overpane_data::{Error, Node, Tag};
use overpane_schema::Schema;
use tokio::sync::mpsc;

use crate::framing::Framing;

const PIECE: usize = 64 << 10;

pub(crate) enum Answer {
    Ok,
    /// The children of a node, inside `<data>` in this namespace.
    Data(Node, &'static str),
    /// The children of an operation's output.
    Output(Node),
    Xml(String),
}

/// Frames one message, and hands it to the session in pieces.
pub(crate) struct Outlet {
    framing: Framing,
    pending: Vec<u8>,
    to: mpsc::Sender<Vec<u8>>,
}

impl Outlet {
    pub(crate) fn new(framing: Framing, to: mpsc::Sender<Vec<u8>>) -> Self {
        Self { framing, pending: Vec::new(), to }
    }

    fn pass_on(&mut self, is_last: bool) -> io::Result<()> {
        let mut piece = Vec::with_capacity(self.pending.len() + 24);
        self.framing.wrap(&self.pending, is_last, &mut piece);
        self.pending.clear();
        self.to.blocking_send(piece).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    /// `echo` is the request's attributes. It fails only if the client has gone.
    pub(crate) fn reply(
        mut self,
        schema: &Schema,
        echo: &str,
        outcome: &Result<Answer, Refusal>,
    ) -> io::Result<()> {
        write!(self, "<rpc-reply xmlns=\"{NETCONF}\"{echo}>")?;
        let encoder = Encoder::new(schema, Format::Xml);
        match outcome {
            Ok(Answer::Ok) => self.write_all(b"<ok/>")?,
            Ok(Answer::Data(tree, namespace)) => {
                encoder.encode(tree.children(), Some(["", namespace, "data"]), &mut self)?
            }
            Ok(Answer::Output(output)) => encoder.encode(output.children(), None, &mut self)?,
            Ok(Answer::Xml(xml)) => self.write_all(xml.as_bytes())?,
            Err(Refusal(errors)) => {
                for error in errors {
                    // Version 1.0 has no such tag (RFC 6241, appendix A).
                    let older = (error.tag == Tag::MalformedMessage
                        && self.framing == Framing::EndMark)
                        .then(|| Error::new(Tag::OperationFailed, &error.message));
                    let xml =
                        older.as_ref().unwrap_or(error).to_xml(schema, layer(error), Some("error"));
                    write!(self, "<rpc-error>{xml}</rpc-error>")?;
                }
            }
        }
        self.write_all(b"</rpc-reply>")?;
        self.pass_on(true)
    }
}

/// The `error-type`.
fn layer(error: &Error) -> &'static str {
    match error.tag {
        Tag::MalformedMessage => "rpc",
        Tag::MissingAttribute if error.info.iter().any(|(_, name)| name == "message-id") => "rpc",
        Tag::DataExists | Tag::DataMissing => "application",
        _ if error.path.is_some() || error.line.is_some() || error.app_tag.is_some() => {
            "application"
        }
        _ => "protocol",
    }
}

impl Write for Outlet {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.pending.extend_from_slice(bytes);
        if self.pending.len() >= PIECE {
            self.pass_on(false)?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
