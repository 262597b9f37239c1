//! Notifications as the text that is sent (RFC 5277, section 4; RFC 8040, 6.4).

use std::cell::OnceCell;
use std::io::{self, Write};
use std::sync::Arc;

use jiff::Timestamp;
use overpane_data::codec::xml::escape;
use overpane_data::codec::{Content, Decoder, Encoder, Format};
use overpane_data::patch::Difference;
use overpane_data::{Members, Model, Node, Path, Prefixes};

use super::base::CONFIG_CHANGE;
use super::log::Event;
use crate::{Client, Datastore, Snapshot};

const PUSH: &str = "urn:ietf:params:xml:ns:yang:ietf-yang-push";

/// What goes before and after a notification.
fn envelope(format: Format, time: Timestamp) -> (String, &'static str) {
    match format {
        Format::Json => {
            (format!("{{\"ietf-restconf:notification\":{{\"eventTime\":\"{time}\","), "}}")
        }
        Format::Xml => (
            format!(
                "<notification xmlns=\"urn:ietf:params:xml:ns:netconf:notification:1.0\"><eventTime>{time}</eventTime>"
            ),
            "</notification>",
        ),
    }
}

/// An event in the current schema, with what subscriptions can share of the work on it.
pub(super) struct Decoded<'m> {
    model: &'m Model,
    pub(super) event: Arc<Event>,
    pub(super) path: Path,
    node: OnceCell<Option<Node>>,
    texts: [OnceCell<Option<Arc<str>>>; 2],
}

impl<'m> Decoded<'m> {
    /// None if its module has gone.
    pub(super) fn new(model: &'m Model, event: Arc<Event>) -> Option<Self> {
        let path = model.parse_path(&event.path, Prefixes::Json).ok()?;
        Some(Self { model, event, path, node: OnceCell::new(), texts: Default::default() })
    }

    pub(super) fn node(&self) -> Option<&Node> {
        let decode = || {
            let node = Decoder::new(self.model, &self.path.parent(), Content::Any)
                .decode_value(self.path.id(), &self.event.members);
            node.inspect_err(|error| {
                tracing::warn!(
                    "{} no longer fits the schema: {:?}",
                    self.event.path,
                    error.to_string()
                )
            })
            .ok()
        };
        self.node.get_or_init(decode).as_ref()
    }

    /// A notification inside the nodes that it is defined in.
    pub(super) fn tree(&self, notification: &Node) -> Node {
        (0..self.path.len()).rev().fold(notification.clone(), |inner, depth| {
            let mut parent = self.path[..depth]
                .last()
                .map_or_else(Node::root, |step| Node::bare(self.model, step));
            parent.put(self.model, &self.path[depth], Some(inner), None);
            parent
        })
    }

    pub(super) fn is_for(&self, snapshot: &Snapshot, client: Client) -> bool {
        snapshot.may_read(client, Datastore::Effective, &self.path)
    }

    /// The notification without the paths of changes that a client may not read, if it has any.
    pub(super) fn censored(&self, snapshot: &Snapshot, client: Client) -> Option<Node> {
        let node =
            (self.event.path == CONFIG_CHANGE && !client.is_admin()).then(|| self.node())??;
        let shown = node.mapped(self.model, |step, child| {
            let target = || {
                self.model
                    .parse_path(&Members::of(self.model, child).at("target").text(), Prefixes::Json)
                    .ok()
            };
            (step.key.is_none()
                || target()
                    .is_some_and(|path| snapshot.may_read(client, Datastore::Running, &path)))
            .then(|| child.clone())
        });
        Some(shown).filter(|shown| !shown.is_same(node))
    }

    pub(super) fn text(&self, format: Format) -> Option<Arc<str>> {
        let encode = || {
            if (format, self.path.len()) != (Format::Json, 1) {
                return Some(self.text_of(self.node()?, format));
            }
            let (head, tail) = envelope(format, self.event.time);
            Some(format!("{head}\"{}\":{}{tail}", &self.event.path[1..], self.event.members).into())
        };
        self.texts[usize::from(format == Format::Xml)].get_or_init(encode).clone()
    }

    pub(super) fn text_of(&self, notification: &Node, format: Format) -> Arc<str> {
        let (head, tail) = envelope(format, self.event.time);
        let document =
            Encoder::new(self.model, format).to_string(self.tree(notification).children());
        let content =
            if format == Format::Json { &document[1..document.len() - 1] } else { &document };
        format!("{head}{content}{tail}").into()
    }
}

/// Refuses to grow past its limit.
struct Bounded(Vec<u8>, usize);

impl Write for Bounded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > self.1 {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes the notifications of YANG-Push. Each is none if it would pass `limit`.
pub(super) struct Update<'u> {
    pub(super) encoder: Encoder<'u>,
    pub(super) time: Timestamp,
    pub(super) id: u32,
    pub(super) limit: usize,
}

impl Update<'_> {
    fn write(
        &self,
        name: &str,
        content: impl FnOnce(&mut Bounded, bool) -> io::Result<()>,
    ) -> Option<Arc<str>> {
        let ((head, tail), id) = (envelope(self.encoder.format, self.time), self.id);
        let (mut out, is_json) =
            (Bounded(head.into(), self.limit), self.encoder.format == Format::Json);
        let [open, close] = match is_json {
            true => [format!("\"ietf-yang-push:{name}\":{{\"id\":{id},"), "}".to_owned()],
            false => [format!("<{name} xmlns=\"{PUSH}\"><id>{id}</id>"), format!("</{name}>")],
        };
        out.write_all(open.as_bytes())
            .and_then(|()| content(&mut out, is_json))
            .and_then(|()| write!(out, "{close}{tail}"))
            .ok()?;
        Some(String::from_utf8(out.0).ok()?.into())
    }

    fn anydata(&self, name: &str, nodes: &[Node], out: &mut Bounded) -> io::Result<()> {
        if self.encoder.format == Format::Json {
            return write!(out, "\"{name}\":").and_then(|()| self.encoder.encode(nodes, None, out));
        }
        self.encoder.encode(nodes, Some(["", PUSH, name]), out)
    }

    pub(super) fn whole(&self, tree: &Node) -> Option<Arc<str>> {
        self.write("push-update", |out, _| self.anydata("datastore-contents", tree.children(), out))
    }

    pub(super) fn changes(&self, patch: u32, edits: &[Difference]) -> Option<Arc<str>> {
        self.write("push-change-update", |out, is_json| {
            match is_json {
                true => write!(
                    out,
                    "\"datastore-changes\":{{\"yang-patch\":{{\"patch-id\":\"{patch}\",\"edit\":["
                )?,
                false => {
                    write!(out, "<datastore-changes><yang-patch><patch-id>{patch}</patch-id>")?
                }
            }
            (1..)
                .zip(edits)
                .try_for_each(|(number, edit)| self.edit(number, edit, out, is_json))?;
            out.write_all(if is_json { b"]}}" } else { b"</yang-patch></datastore-changes>" })
        })
    }

    fn edit(
        &self,
        number: usize,
        edit: &Difference,
        out: &mut Bounded,
        is_json: bool,
    ) -> io::Result<()> {
        let url = |path: &Path| path.to_url(self.encoder.schema);
        let place = if edit.after.is_some() { "after" } else { "first" };
        let leaves = [
            ("operation", Some(edit.operation.to_owned())),
            ("target", Some(url(&edit.target))),
            ("point", edit.after.as_ref().map(url)),
            ("where", matches!(edit.operation, "insert" | "move").then(|| place.to_owned())),
        ];
        match is_json {
            true => write!(out, "{}{{\"edit-id\":\"{number}\"", if number > 1 { "," } else { "" })?,
            false => write!(out, "<edit><edit-id>{number}</edit-id>")?,
        }
        // A URL has nothing that JSON must escape.
        for (name, text) in leaves.into_iter().filter_map(|(name, text)| Some((name, text?))) {
            if is_json {
                write!(out, ",\"{name}\":\"{text}\"")
            } else {
                write!(out, "<{name}>{}</{name}>", escape(&text))
            }?;
        }
        if let Some(value) = &edit.value {
            out.write_all(if is_json { b"," } else { b"" })?;
            self.anydata(
                "value",
                if edit.target.is_empty() { value.children() } else { std::slice::from_ref(value) },
                out,
            )?;
        }
        out.write_all(if is_json { b"}" } else { b"</edit>" })
    }
}
