//! XML as text: escaping it, and reading its events safely.

use std::borrow::Cow;

use overpane_schema::Schema;
use quick_xml::events::{BytesStart, Event};
use quick_xml::name::{PrefixDeclaration, ResolveResult};
use quick_xml::{NsReader, XmlVersion};

use super::build::line_at;
use crate::error::quoted;
use crate::types::check_characters;
use crate::types::requalify::Declared;
use crate::{Error, Tag};

/// The namespace of NETCONF's own elements.
pub const NETCONF: &str = "urn:ietf:params:xml:ns:netconf:base:1.0";
/// The namespace of `overpane-i2rs`.
pub const I2RS: &str = "urn:overpane:i2rs";
/// The namespace of what YANG adds to NETCONF.
pub const YANG: &str = "urn:ietf:params:xml:ns:yang:1";
/// The namespace of the attribute that marks a default value.
pub(super) const DEFAULTS: &str = "urn:ietf:params:xml:ns:netconf:default:1.0";

/// How deep elements may nest.
const MAX_DEPTH: usize = 128;

/// Escapes text for content or for a double-quoted attribute. Characters that XML cannot carry at
/// all, which no value has, become U+FFFD.
pub fn escape(text: &str) -> Cow<'_, str> {
    if text.bytes().all(|byte| (b' '..0xef).contains(&byte) && !b"&<>\"".contains(&byte)) {
        return text.into();
    }
    let mut out = String::with_capacity(text.len() + 16);
    for c in text.chars() {
        match c {
            '&' => out.push_str("&amp;"),
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '"' => out.push_str("&quot;"),
            '\r' => out.push_str("&#13;"),
            '\n' | '\t' => out.push(c),
            '\0'..' ' | '\u{fffe}' | '\u{ffff}' => out.push('\u{fffd}'),
            _ => out.push(c),
        }
    }
    out.into()
}

/// Like [`escape`], and keeps the white space that a reader would flatten in an attribute.
pub fn escape_attribute(text: &str) -> String {
    escape(text).replace('\n', "&#10;").replace('\t', "&#9;")
}

/// An element that holds a path, which is given with module names for prefixes.
pub(super) fn path_element(schema: &Schema, name: &str, attributes: &str, path: &str) -> String {
    let mut declared = Declared::default();
    let path = declared.qualify(schema, path);
    format!("<{name}{attributes}{}>{}</{name}>", declared.attributes(schema), escape(&path))
}

impl Declared {
    pub(super) fn attributes(&self, schema: &Schema) -> String {
        let declare = |(prefix, module): &(&str, overpane_schema::ModuleId)| {
            format!(" xmlns:{prefix}=\"{}\"", escape_attribute(&schema[*module].namespace))
        };
        self.0.iter().map(declare).collect()
    }
}

/// What comes next in a document.
#[derive(Debug)]
pub enum Item<'x> {
    /// An element begins.
    Start(BytesStart<'x>),
    /// A piece of text, with references resolved.
    Text(Cow<'x, str>),
    /// The open element ends, or the document if none is open.
    End,
}

/// An attribute other than a namespace declaration.
#[derive(Debug)]
pub struct Attribute {
    /// Its namespace, which is empty if it has no prefix.
    pub namespace: String,
    /// Its name without the prefix.
    pub name: String,
    /// Its value.
    pub value: String,
}

/// Reads a document with no DTD and bounded depth.
#[derive(Clone)]
pub struct Reader<'x> {
    events: NsReader<&'x [u8]>,
    text: &'x str,
    depth: usize,
}

impl<'x> Reader<'x> {
    /// Starts at the beginning of `text`.
    pub fn new(text: &'x str) -> Self {
        let mut events = NsReader::from_str(text);
        events.config_mut().expand_empty_elements = true;
        Self { events, text, depth: 0 }
    }

    /// The whole document.
    pub fn source(&self) -> &'x str {
        self.text
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> usize {
        self.events.buffer_position() as usize
    }

    fn malformed(&self, cause: impl std::fmt::Display) -> Error {
        Error::new(Tag::MalformedMessage, format!("the XML is not well formed: {cause}"))
            .on_line(line_at(self.text, self.offset()))
    }

    /// The next item.
    pub fn item(&mut self) -> Result<Item<'x>, Error> {
        loop {
            return Ok(match self.events.read_event().map_err(|error| self.malformed(error))? {
                Event::Start(_) if self.depth == MAX_DEPTH => {
                    return Err(Error::new(
                        Tag::TooBig,
                        format!("the XML nests deeper than {MAX_DEPTH} elements"),
                    ));
                }
                Event::Start(start) | Event::Empty(start) => {
                    self.depth += 1;
                    Item::Start(start)
                }
                Event::Eof if self.depth > 0 => {
                    return Err(self.malformed("it ends inside an element"));
                }
                Event::End(_) | Event::Eof => {
                    self.depth = self.depth.saturating_sub(1);
                    Item::End
                }
                Event::Text(text) => Item::Text(text.xml10_content()),
                Event::CData(text) => Item::Text(text.xml10_content()),
                Event::GeneralRef(reference) => match reference
                    .resolve_char_ref()
                    .map_err(|error| self.malformed(error))?
                {
                    Some(c) => Item::Text(c.to_string().into()),
                    None => {
                        let name = reference.into_inner();
                        let text = quick_xml::escape::resolve_xml_entity(&name);
                        Item::Text(
                            text.ok_or_else(|| {
                                self.malformed(format_args!("&{name}; is not a built-in entity"))
                            })?
                            .into(),
                        )
                    }
                },
                Event::DocType(_) => return Err(self.malformed("a DOCTYPE is not allowed")),
                Event::Comment(_) | Event::Decl(_) | Event::PI(_) => continue,
            });
        }
    }

    /// The next child of the open element, which may hold no text but white space.
    pub fn child(&mut self) -> Result<Option<BytesStart<'x>>, Error> {
        loop {
            match self.item()? {
                Item::Start(start) => return Ok(Some(start)),
                Item::End => return Ok(None),
                Item::Text(text) if text.trim_ascii().is_empty() => {}
                Item::Text(text) => {
                    let error = Error::new(
                        Tag::MalformedMessage,
                        format!(
                            "the text {} stands where only elements may",
                            quoted(text.trim_ascii())
                        ),
                    );
                    return Err(error.on_line(line_at(self.text, self.offset())));
                }
            }
        }
    }

    /// Reads to the end of the open element, and returns its text unless it has children. Its
    /// prefixes stay in scope until the next read.
    pub fn text(&mut self) -> Result<Option<Cow<'x, str>>, Error> {
        let (mut whole, mut plain) = (Cow::Borrowed(""), true);
        loop {
            match self.item()? {
                Item::Text(text) if whole.is_empty() => whole = text,
                Item::Text(text) => whole.to_mut().push_str(&text),
                Item::Start(_) => plain = self.text().map(|_| false)?,
                Item::End => return Ok(plain.then_some(whole)),
            }
        }
    }

    /// Reads past the end of the open element, checking only that tags match.
    pub fn skip(&mut self, start: &BytesStart) -> Result<(), Error> {
        self.depth -= 1;
        self.events.read_to_end(start.name()).map(drop).map_err(|error| self.malformed(error))
    }

    /// Reads to the end of the open element, and returns its content as XML whose top elements
    /// declare every namespace that is in scope.
    pub fn content(&mut self) -> Result<String, Error> {
        let (mut xml, mut open) = (String::new(), Vec::new());
        loop {
            match self.item()? {
                Item::Start(start) => {
                    self.namespace(&start)?;
                    self.attributes(&start)?;
                    xml.extend(["<", start.name().into_inner()]);
                    let resolver = self.events.resolver();
                    let bindings: Vec<_> = match open.is_empty() {
                        true => resolver.bindings().collect(),
                        false => resolver.bindings_of(resolver.level()).collect(),
                    };
                    // Having no default namespace is not a binding, and must be said as well.
                    let says_default = open.is_empty()
                        || start.attributes().flatten().any(|one| one.key.into_inner() == "xmlns");
                    if says_default && self.prefix("").is_none() {
                        xml.push_str(" xmlns=\"\"");
                    }
                    for (prefix, namespace) in bindings {
                        let (colon, prefix) = match prefix {
                            PrefixDeclaration::Default => ("", ""),
                            PrefixDeclaration::Named(prefix) => (":", prefix),
                        };
                        xml.extend([
                            " xmlns",
                            colon,
                            prefix,
                            "=\"",
                            &escape_attribute(&unescaped(namespace.0)),
                            "\"",
                        ]);
                    }
                    for attribute in start
                        .attributes()
                        .flatten()
                        .filter(|one| one.key.as_namespace_binding().is_none())
                    {
                        let value =
                            attribute.normalized_value(XmlVersion::Implicit1_0).unwrap_or_default();
                        xml.extend([
                            " ",
                            attribute.key.into_inner(),
                            "=\"",
                            &escape_attribute(&value),
                            "\"",
                        ]);
                    }
                    xml.push('>');
                    open.push(start);
                }
                Item::Text(text) => {
                    check_characters(&text)?;
                    xml.push_str(&escape(&text));
                }
                Item::End => match open.pop() {
                    Some(start) => xml.extend(["</", start.name().into_inner(), ">"]),
                    None => return Ok(xml),
                },
            }
        }
    }

    fn resolved<'r>(&self, result: ResolveResult<'r>) -> Result<Cow<'r, str>, Error> {
        match result {
            ResolveResult::Bound(namespace) => Ok(unescaped(namespace.0)),
            ResolveResult::Unbound => Ok("".into()),
            ResolveResult::Unknown(prefix) => {
                Err(self.malformed(format_args!("the prefix {} is not declared", quoted(&prefix))))
            }
        }
    }

    /// The namespace of the element that has just begun, which is empty if it has none.
    pub fn namespace(&self, start: &BytesStart) -> Result<Cow<'_, str>, Error> {
        self.resolved(self.events.resolver().resolve_element(start.name()).0)
    }

    /// The namespace that a prefix stands for. The empty prefix is the default namespace.
    pub fn prefix(&self, prefix: &str) -> Option<Cow<'_, str>> {
        let wanted = if prefix.is_empty() {
            PrefixDeclaration::Default
        } else {
            PrefixDeclaration::Named(prefix)
        };
        let (_, namespace) =
            self.events.resolver().bindings().find(|(declared, _)| *declared == wanted)?;
        Some(unescaped(namespace.0))
    }

    /// The attributes of the element that has just begun.
    pub fn attributes(&self, start: &BytesStart) -> Result<Vec<Attribute>, Error> {
        let mut found = Vec::new();
        for attribute in start.attributes() {
            let attribute = attribute.map_err(|error| self.malformed(error))?;
            if attribute.key.as_namespace_binding().is_none() {
                let (namespace, name) = self.events.resolver().resolve_attribute(attribute.key);
                let value = attribute
                    .normalized_value(XmlVersion::Implicit1_0)
                    .map_err(|error| self.malformed(error))?;
                found.push(Attribute {
                    namespace: self.resolved(namespace)?.into_owned(),
                    name: name.into_inner().to_owned(),
                    value: value.into_owned(),
                });
            }
        }
        Ok(found)
    }
}

fn unescaped(raw: &str) -> Cow<'_, str> {
    quick_xml::escape::unescape(raw).unwrap_or(raw.into())
}
