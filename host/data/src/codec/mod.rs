//! RFC 7951 JSON, YANG's XML and YANG-CBOR, read and written straight from and to trees.

mod anydata;
mod build;
pub mod cbor;
mod json_in;
mod json_out;
mod script;
mod sink;
mod twins;
pub mod xml;
mod xml_error;
mod xml_in;
mod xml_out;

use std::io::{self, Write};

use overpane_schema::{NodeId, Schema};

pub use json_out::push_string as push_json_string;
pub use script::{Operation, Script};
pub use twins::Twins;

use crate::{Error, Key, List, Model, Node, Path};
use build::Builder;
use sink::Sink;

/// The annotation that marks a default value (RFC 6243, section 6).
pub const DEFAULT_TAG: &str = "ietf-netconf-with-defaults:default";

/// An encoding of data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// RFC 7951.
    Json,
    /// RFC 7950.
    Xml,
}

/// Which nodes a document may hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Content {
    /// Configuration only.
    Config,
    /// Configuration that [`Encoder::stored`] wrote.
    Stored,
    /// State and the nodes of messages as well.
    Any,
}

type TakeOption<'a> = &'a dyn Fn(&str, &str);

/// Reads documents.
#[derive(Clone, Copy)]
pub struct Decoder<'a> {
    /// The schema.
    pub model: &'a Model,
    /// The node whose children the document holds. It may be an operation, for its input or output.
    pub parent: &'a Path,
    /// Which nodes are allowed.
    pub content: Content,
    /// The key of the entry at the top of the document, for when it leaves its keys out.
    pub key: Option<&'a Key>,
    /// The name for a key that is a `cname` and is left out.
    pub writer: Option<&'a str>,
    /// Takes the names and texts of top elements that are options of the request, and not data.
    pub options: Option<TakeOption<'a>>,
    /// What earlier documents of the same request held.
    pub twins: Option<&'a Twins>,
}

impl<'a> Decoder<'a> {
    /// A reader of children of `parent`.
    pub fn new(model: &'a Model, parent: &'a Path, content: Content) -> Self {
        Self { model, parent, content, key: None, writer: None, options: None, twins: None }
    }

    /// Reads a document, and returns its top nodes as the children of one node. An empty
    /// container at the top is kept.
    ///
    /// A top member may leave out its module where no other has its name. A whole datastore may be
    /// wrapped in NETCONF's `<config>` or `<data>`, or in RESTCONF's `data`.
    pub fn decode(&self, format: Format, text: &str) -> Result<Node, Error> {
        match format {
            Format::Json => json_in::document(self, text),
            Format::Xml => self.decode_element(&mut xml::Reader::new(text)),
        }
    }

    /// Reads the content of the element that `reader` has open, as [`decode`](Self::decode) does.
    pub fn decode_element(&self, reader: &mut xml::Reader) -> Result<Node, Error> {
        xml_in::read(Builder::new(self), reader)?.finish(reader.source())
    }

    /// Reads the content of the open element as NETCONF's edits. With `split`, each list entry and
    /// top node that is merged is an edit of its own, and can fail alone.
    pub fn decode_edits(
        &self,
        reader: &mut xml::Reader,
        default: Operation,
        split: bool,
    ) -> Result<Script, Error> {
        xml_in::read(Builder::of_edits(self, default, split), reader)?.finish_edits(reader.source())
    }

    /// Reads a document as merges, each list entry and top node on its own.
    pub fn decode_split(&self, format: Format, text: &str) -> Result<Script, Error> {
        match format {
            Format::Json => json_in::read(
                Builder::of_edits(self, Operation::Merge, true),
                text,
                self.parent.id(),
                json_in::Shape::Document,
            )?
            .finish_edits(text),
            Format::Xml => self.decode_edits(&mut xml::Reader::new(text), Operation::Merge, true),
        }
    }

    /// [`decode`](Self::decode), for YANG-CBOR.
    pub fn decode_cbor(&self, bytes: &[u8]) -> Result<Node, Error> {
        cbor::read(Builder::new(self), bytes)?.finish("")
    }

    /// [`decode_split`](Self::decode_split), for YANG-CBOR.
    pub fn decode_cbor_split(&self, bytes: &[u8]) -> Result<Script, Error> {
        cbor::read(Builder::of_edits(self, Operation::Merge, true), bytes)?.finish_edits("")
    }

    /// Reads the content of NETCONF's `<action>`: the path of the action, and its input.
    pub fn decode_action(model: &Model, reader: &mut xml::Reader) -> Result<(Path, Node), Error> {
        xml_in::action(model, reader)
    }

    /// Reads the JSON value of the child `id` without its name: one entry, if it is a list.
    pub fn decode_value(&self, id: NodeId, json: &str) -> Result<Node, Error> {
        json_in::value(self, id, json)
    }

    /// Reads the JSON value of the node at `parent`. For a whole list that is an array, which may be
    /// empty.
    pub fn decode_itself(&self, json: &str) -> Result<Node, Error> {
        let (model, parent, id) = (self.model, self.parent.parent(), self.parent.id());
        let key =
            self.parent.last().ok_or_else(|| Error::invalid("the path is empty"))?.key.as_ref();
        let decoder = Decoder { key, parent: &parent, ..*self };
        if key.is_some() || model[id].list.is_none() {
            return decoder.decode_value(id, json);
        }
        let (module, name) = (model[model[id].module].name, model[id].name);
        let document = decoder.decode(Format::Json, &format!("{{\"{module}:{name}\":{json}}}"))?;
        Ok(document.child(id).cloned().unwrap_or_else(|| Node::list(id, List::of(&model[id]))))
    }
}

/// Reads the JSON value of the node at `path`, as [`Decoder::decode_itself`] does.
pub fn decode_at(model: &Model, path: &Path, json: &str, content: Content) -> Result<Node, Error> {
    Decoder::new(model, path, content).decode_itself(json)
}

/// Writes documents.
#[derive(Clone, Copy)]
pub struct Encoder<'a> {
    /// The schema.
    pub schema: &'a Schema,
    /// The encoding.
    pub format: Format,
    /// Whether to indent.
    pub pretty: bool,
    /// Whether anydata is to come back exactly as it was, in the encoding that it had. Only
    /// [`Content::Stored`] reads such JSON.
    pub stored: bool,
    /// Says which nodes to leave out.
    pub omit: Option<&'a dyn Fn(&Node) -> bool>,
}

impl<'a> Encoder<'a> {
    /// A compact writer of everything.
    pub fn new(schema: &'a Schema, format: Format) -> Self {
        Self { schema, format, pretty: false, stored: false, omit: None }
    }

    /// Writes `nodes` as a document, in pieces of bounded size. A lone entry is written as a list
    /// of one. `envelope` is a name to wrap them in: its module, its namespace and itself.
    pub fn encode(
        &self,
        nodes: &[Node],
        envelope: Option<[&str; 3]>,
        to: &mut dyn Write,
    ) -> io::Result<()> {
        let mut buffer = Vec::new();
        let mut sink = Sink::new(&mut buffer, Some(to), self.pretty);
        match self.format {
            Format::Json => json_out::document(self, nodes, envelope, &mut sink)?,
            Format::Xml => xml_out::document(self, nodes, envelope, &mut sink)?,
        }
        sink.finish()
    }

    /// [`encode`](Self::encode) into a string.
    pub fn to_string(&self, nodes: &[Node]) -> String {
        let mut bytes = Vec::new();
        // Writing to memory does not fail, and only text is written.
        let _ = self.encode(nodes, None, &mut bytes);
        String::from_utf8(bytes).unwrap_or_default()
    }

    /// Appends a node's JSON value without its name.
    pub fn push_value(&self, node: &Node, to: &mut Vec<u8>) {
        // A sink with no writer does not fail.
        let _ = json_out::value(self, node, &mut Sink::new(to, None, self.pretty));
    }

    fn shows(&self, node: &Node) -> bool {
        self.omit.is_none_or(|omit| !omit(node))
    }
}
