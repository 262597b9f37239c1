//! Sources and targets.

use overpane_agent::Datastore;
use overpane_data::codec::xml::Reader;
use overpane_data::{Error, Tag};

use super::Exchange;
use crate::message::Element;

pub(super) enum Place<'p> {
    Datastore(Datastore),
    Url(&'p str),
    Inline(&'p Element<'p>),
}

/// The names that the I2RS drafts give the ephemeral datastore.
pub(super) const EPHEMERAL: [&str; 2] = ["ephemeral", "ephemeral-datastore"];

impl Exchange<'_> {
    /// The place that an element inside `<source>` or `<target>` stands for.
    pub(super) fn named<'p>(&self, element: &'p Element) -> Result<Place<'p>, Error> {
        Ok(match element.name.as_str() {
            "config" => Place::Inline(element),
            "url" => {
                // Files hold whatever was saved in them, by whomever.
                let guard = self
                    .model()
                    .find("/ietf-netconf:delete-config")
                    .map(Into::into)
                    .unwrap_or_default();
                let allowed = self.agent.authorize(&self.snapshot, self.caller.client, &guard);
                allowed.map_err(|error| {
                    error.context("using a file takes the right to call delete-config")
                })?;
                Place::Url(&element.text)
            }
            "datastore" => Place::Datastore(self.snapshot.datastore(&self.identity(element))?),
            name if EPHEMERAL.contains(&name) => match element.text.as_str() {
                "" | "true" => Place::Datastore(Datastore::Ephemeral),
                _ => {
                    return Err(Error::invalid(format!(
                        "<{name}> is empty or `true`; for local configuration, write <running/>"
                    )));
                }
            },
            name => Place::Datastore(
                self.snapshot
                    .datastore(name)
                    .map_err(|error| error.with_info("bad-element", name))?,
            ),
        })
    }

    /// The identity in an element, as `module:name`. Module names can stand in for prefixes.
    pub(super) fn identity(&self, element: &Element) -> String {
        let (model, (prefix, name)) =
            (self.model(), element.text.split_once(':').unwrap_or(("", &element.text)));
        let module =
            element.content().prefix(prefix).and_then(|namespace| model.module_in(&namespace));
        let qualified = module.map(|module| format!("{}:{name}", model[module].name));
        qualified
            .filter(|name| model.identity(name).is_some())
            .unwrap_or_else(|| element.text.clone())
    }

    /// The place in an operation's `<source>` or `<target>`.
    pub(super) fn place<'p>(&self, operation: &'p Element, side: &str) -> Result<Place<'p>, Error> {
        match &operation.require(side)?.children[..] {
            [one] => self.named(one),
            [] => Err(Error::new(Tag::MissingElement, format!("<{side}> must name a datastore"))
                .with_info("bad-element", side)),
            [_, extra, ..] => {
                Err(Error::new(Tag::BadElement, format!("<{side}> must name one place"))
                    .with_info("bad-element", &extra.name))
            }
        }
    }

    /// Runs `read` on the content of an inline `<config>` or of a file.
    pub(super) fn document<T>(
        &self,
        place: &Place,
        read: impl FnOnce(&mut Reader) -> Result<T, Error>,
    ) -> Result<T, Error> {
        match place {
            Place::Inline(config) => read(&mut config.content()),
            Place::Url(url) => read(&mut Reader::new(&self.server.files.read(url)?))
                .map_err(|error| error.context(url)),
            Place::Datastore(datastore) => {
                Err(Error::invalid(format!("{} is not a document", datastore.name())))
            }
        }
    }
}

impl Place<'_> {
    pub(super) fn datastore(self) -> Result<Datastore, Error> {
        match self {
            Self::Datastore(datastore) => Ok(datastore),
            _ => Err(Error::invalid("only a datastore can be named here")),
        }
    }
}
