//! The `<rpc>` envelope, and an operation's parameters. Data inside them is left for its own reader.

use std::str::FromStr;

use overpane_agent::Options;
use overpane_data::codec::xml::{Attribute, Item, NETCONF, Reader, escape_attribute};
use overpane_data::{Error, Tag};
use quick_xml::XmlVersion;
use quick_xml::events::BytesStart;

/// The parameters whose content is data.
const OPAQUE: [&str; 3] = ["config", "filter", "subtree-filter"];
/// How many parameters an operation may have, at all depths together.
const MAX_PARAMETERS: usize = 256;

pub(crate) struct Element<'x> {
    pub(crate) name: String,
    /// Empty stands for NETCONF's own.
    pub(crate) namespace: String,
    pub(crate) text: String,
    pub(crate) children: Vec<Element<'x>>,
    attributes: Vec<Attribute>,
    inside: Reader<'x>,
}

/// Reads a message as far as its operation, which is opened further only if `has_parameters` says
/// so of its namespace. The attributes that the reply must repeat are added to `echo`.
pub(crate) fn read<'x>(
    text: &'x str,
    echo: &mut String,
    has_parameters: impl Fn(&str) -> bool,
) -> Result<Element<'x>, Error> {
    let mut reader = Reader::new(text);
    let rpc =
        reader.child()?.ok_or_else(|| Error::new(Tag::MalformedMessage, "the message is empty"))?;
    let has_id = reader.attributes(&rpc)?.iter().any(|attribute| attribute.name == "message-id");
    for attribute in
        rpc.attributes().flatten().filter(|attribute| attribute.key.into_inner() != "xmlns")
    {
        let value = attribute.normalized_value(XmlVersion::Implicit1_0).unwrap_or_default();
        echo.extend([" ", attribute.key.into_inner(), "=\"", &escape_attribute(&value), "\""]);
    }
    let name = rpc.local_name().into_inner();
    if name != "rpc" || !matches!(&*reader.namespace(&rpc)?, NETCONF | "") {
        return Err(Error::new(
            Tag::UnknownElement,
            format!("a request must be an <rpc> in the namespace {NETCONF}"),
        )
        .with_info("bad-element", name));
    }
    if !has_id {
        let error = Error::new(Tag::MissingAttribute, "the <rpc> has no message-id");
        return Err(error.with_info("bad-attribute", "message-id").with_info("bad-element", "rpc"));
    }
    let start = reader.child()?.ok_or_else(|| {
        Error::new(Tag::MissingElement, "the <rpc> holds no operation")
            .with_info("bad-element", "rpc")
    })?;
    let is_opened = has_parameters(&reader.namespace(&start)?);
    let operation = Element::read(&mut reader, &start, is_opened, &mut 0)?;
    for _ in ["in the <rpc>", "after it"] {
        if let Some(extra) = reader.child()? {
            return Err(Error::new(
                Tag::UnknownElement,
                "a message holds one <rpc> with one operation",
            )
            .with_info("bad-element", extra.local_name().into_inner()));
        }
    }
    Ok(operation)
}

impl<'x> Element<'x> {
    fn read(
        reader: &mut Reader<'x>,
        start: &BytesStart,
        is_opened: bool,
        count: &mut usize,
    ) -> Result<Self, Error> {
        *count += 1;
        if *count > MAX_PARAMETERS {
            return Err(Error::new(
                Tag::TooBig,
                format!("an operation may have up to {MAX_PARAMETERS} parameters"),
            ));
        }
        let mut element = Self {
            name: start.local_name().into_inner().to_owned(),
            namespace: Some(reader.namespace(start)?)
                .filter(|namespace| namespace != NETCONF)
                .unwrap_or_default()
                .into_owned(),
            text: String::new(),
            children: Vec::new(),
            attributes: reader.attributes(start)?,
            inside: reader.clone(),
        };
        if !is_opened {
            return reader.skip(start).map(|()| element);
        }
        loop {
            match reader.item()? {
                Item::Text(text) => element.text.push_str(&text),
                Item::Start(child) => element.children.push(Self::read(
                    reader,
                    &child,
                    !OPAQUE.contains(&child.local_name().into_inner()),
                    count,
                )?),
                Item::End => {
                    return Ok(Self { text: element.text.trim_ascii().to_owned(), ..element });
                }
            }
        }
    }

    /// Takes the options of the request out of its parameters, and out of their children.
    pub(crate) fn take_options(&mut self, options: &mut Options) -> Result<(), Error> {
        let is_option = |child: &mut Element| Options::NAMES.contains(&child.name.as_str());
        self.children
            .extract_if(.., is_option)
            .try_for_each(|child| options.set(&child.name, &child.text))?;
        self.children.iter_mut().try_for_each(|child| child.take_options(options))
    }

    /// A reader that has just opened it.
    pub(crate) fn content(&self) -> Reader<'x> {
        self.inside.clone()
    }

    /// An attribute, in whichever namespace.
    pub(crate) fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes
            .iter()
            .find(|attribute| attribute.name == name)
            .map(|attribute| attribute.value.as_str())
    }

    /// Refuses parameters other than these, and one that is given twice and is no leaf-list.
    pub(crate) fn takes(&self, names: &[&str]) -> Result<(), Error> {
        for child in &self.children {
            let (tag, why) = match names.contains(&child.name.as_str()) {
                false => (Tag::UnknownElement, "has no parameter"),
                true if self.all(&child.name).count() > 1
                    && !child.name.ends_with("origin-filter") =>
                {
                    (Tag::BadElement, "has more than one")
                }
                true => continue,
            };
            return Err(Error::new(tag, format!("<{}> {why} <{}>", self.name, child.name))
                .with_info("bad-element", &child.name));
        }
        Ok(())
    }

    pub(crate) fn all(&self, name: &str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Self> {
        self.all(name).next()
    }

    pub(crate) fn require(&self, name: &str) -> Result<&Self, Error> {
        self.get(name).ok_or_else(|| {
            Error::new(Tag::MissingElement, format!("<{}> needs <{name}>", self.name))
                .with_info("bad-element", name)
        })
    }

    pub(crate) fn text_of(&self, name: &str) -> Option<&str> {
        self.get(name).map(|child| child.text.as_str())
    }

    /// What `parse` makes of a parameter's text.
    pub(crate) fn choice<T>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let refuse = |text: &str| {
            Error::invalid(format!("<{name}> cannot be {text:.80?}")).with_info("bad-element", name)
        };
        self.text_of(name).map(|text| parse(text).ok_or_else(|| refuse(text))).transpose()
    }

    pub(crate) fn parsed<T: FromStr>(&self, name: &str) -> Result<Option<T>, Error> {
        self.choice(name, |text| text.parse().ok())
    }
}
