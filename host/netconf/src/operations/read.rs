//! `get`, `get-config`, `get-data`, `get-schema` and `create-subscription`.

use std::sync::atomic::Ordering::Relaxed;

use overpane_agent::{Datastore, Defaults, Origins, Reading, Refusal, Selection, StreamRequest};
use overpane_data::codec::Format;
use overpane_data::codec::xml::{NETCONF, escape};
use overpane_data::filter::{Filter, Subtree};
use overpane_data::xpath::XPath;
use overpane_data::{Error, Node, Path, Tag};

use super::place::EPHEMERAL;
use super::{Exchange, MONITORING, NMDA, Outcome};
use crate::message::Element;
use crate::reply::Answer;

impl Exchange<'_> {
    fn subtree(&self, filter: &Element) -> Result<Filter, Error> {
        Ok(Filter::Subtree(Path::ROOT, Subtree::read(self.model(), &mut filter.content())?))
    }

    /// An operation's `<filter>`.
    pub(super) fn filter(&self, operation: &Element) -> Result<Filter, Error> {
        let Some(filter) = operation.get("filter") else { return Ok(Filter::ALL) };
        match expression(filter)? {
            Some(select) => {
                XPath::in_xml(self.model(), select, &filter.content()).map(Filter::XPath)
            }
            None => self.subtree(filter),
        }
    }

    pub(super) fn subscribe(&self, operation: &Element) -> Outcome {
        operation.takes(&["stream", "filter", "startTime", "stopTime"])?;
        let selection = operation.get("filter").map(|filter| match expression(filter)? {
            Some(select) => {
                XPath::requalified(self.model(), select, &filter.content()).map(Selection::XPath)
            }
            None => filter.content().content().map(Selection::Subtree),
        });
        let request = StreamRequest {
            stream: operation.text_of("stream").unwrap_or("NETCONF"),
            selection: selection.transpose()?.unwrap_or_default(),
            start: operation.parsed("startTime")?,
            stop: operation.parsed("stopTime")?,
            format: Format::Xml,
        };
        Ok(self.agent.subscribe(self.caller, request).map(|()| Answer::Ok)?)
    }

    pub(super) fn read(&self, reading: Reading) -> Result<Node, Refusal> {
        self.caller.note(self.model(), |trail| {
            trail.aim(Some(reading.datastore), reading.filter.scopes(self.model()).iter())
        });
        let is_linked =
            reading.datastore == Datastore::Effective && self.record.is_linked.load(Relaxed);
        let snapshot = if is_linked {
            self.agent.linked(self.model(), self.caller)?
        } else {
            self.snapshot.clone()
        };
        Ok(self.agent.read(&snapshot, self.caller.client, &reading)?)
    }

    fn data(&self, reading: Reading, namespace: &'static str) -> Outcome {
        Ok(Answer::Data(
            self.read(Reading { with_owner: self.caller.options.with_owner, ..reading })?,
            namespace,
        ))
    }

    pub(super) fn get(&self, operation: &Element) -> Outcome {
        let datastore = if operation.name == "get-config" {
            operation.takes(&["source", "filter", "with-defaults"])?;
            self.place(operation, "source")?.datastore()?
        } else {
            // The drafts let `get` have a target, and do not say how.
            operation.takes(&[
                "source",
                "target",
                EPHEMERAL[0],
                EPHEMERAL[1],
                "filter",
                "with-defaults",
            ])?;
            let side = ["source", "target"]
                .into_iter()
                .find(|side| operation.get(side).is_some())
                .map(|side| self.place(operation, side));
            let place = side.or_else(|| {
                EPHEMERAL
                    .iter()
                    .find_map(|name| operation.get(name))
                    .map(|element| self.named(element))
            });
            place.map_or(Ok(Datastore::Operational), |place| place?.datastore())?
        };
        let defaults = operation.choice("with-defaults", Defaults::named)?.unwrap_or_default();
        self.data(Reading { defaults, ..Reading::new(datastore, self.filter(operation)?) }, NETCONF)
    }

    pub(super) fn get_data(&self, operation: &Element) -> Outcome {
        operation.takes(&[
            "datastore",
            "subtree-filter",
            "xpath-filter",
            "config-filter",
            "origin-filter",
            "negated-origin-filter",
            "max-depth",
            "with-origin",
            "with-defaults",
        ])?;
        let datastore = self.named(operation.require("datastore")?)?.datastore()?;
        let both = |name| {
            Error::new(Tag::BadElement, format!("<{name}> excludes the other filter of its kind"))
                .with_info("bad-element", name)
        };
        let filter = match (operation.get("subtree-filter"), operation.get("xpath-filter")) {
            (None, None) => Filter::ALL,
            (Some(filter), None) => self.subtree(filter)?,
            (None, Some(filter)) => {
                Filter::XPath(XPath::in_xml(self.model(), &filter.text, &filter.content())?)
            }
            _ => return Err(both("xpath-filter").into()),
        };
        let negated = operation.get("negated-origin-filter").is_some();
        if negated && operation.get("origin-filter").is_some() {
            return Err(both("negated-origin-filter").into());
        }
        let among = operation
            .all(if negated { "negated-origin-filter" } else { "origin-filter" })
            .map(|origin| self.identity(origin));
        let origins = Origins {
            shown: operation.get("with-origin").is_some(),
            among: among.collect(),
            negated,
        };
        if let Some(unknown) =
            origins.among.iter().find(|origin| self.model().identity(origin).is_none())
        {
            return Err(Error::invalid(format!("there is no origin {unknown:.80?}")).into());
        }
        if datastore != Datastore::Operational && (origins.shown || !origins.among.is_empty()) {
            return Err(Error::invalid("only the operational datastore has origins").into());
        }
        let depth = |text: &str| {
            if text == "unbounded" {
                Some(None)
            } else {
                text.parse().ok().filter(|&depth| depth > 0).map(Some)
            }
        };
        let reading = Reading {
            config: operation.parsed("config-filter")?,
            // With no filter, it is the root that is selected.
            depth: operation
                .choice("max-depth", depth)?
                .flatten()
                .map(|depth: u16| depth.saturating_add(matches!(filter, Filter::At(_)).into())),
            defaults: operation
                .choice("with-defaults", Defaults::named)?
                .unwrap_or_default()
                .for_datastore(datastore),
            origins,
            ..Reading::new(datastore, filter)
        };
        self.data(reading, NMDA)
    }

    pub(super) fn get_schema(&self, operation: &Element) -> Outcome {
        operation.takes(&["identifier", "version", "format"])?;
        operation
            .choice("format", |format| (format.rsplit(':').next() == Some("yang")).then_some(()))?;
        let (wanted, version) =
            (&operation.require("identifier")?.text, operation.text_of("version"));
        let mut found = self.model().texts().filter(|(name, revision, ..)| {
            name == wanted && version.is_none_or(|version| version == *revision)
        });
        match (found.next(), found.next()) {
            (Some((.., text)), None) => {
                Ok(Answer::Xml(format!("<data xmlns=\"{MONITORING}\">{}</data>", escape(text))))
            }
            (None, _) => {
                Err(Error::invalid(format!("there is no such schema of {wanted:.80?}")).into())
            }
            _ => Err(Error::new(Tag::OperationFailed, "there are several; give the version")
                .with_app_tag("data-not-unique")
                .into()),
        }
    }
}

/// The expression of a `<filter>`, unless it is a subtree filter.
fn expression<'e>(filter: &'e Element) -> Result<Option<&'e str>, Error> {
    let fault = |tag, name, why: &str| {
        Error::new(tag, why).with_info("bad-attribute", name).with_info("bad-element", "filter")
    };
    match (filter.attribute("type"), filter.attribute("select")) {
        (Some("subtree"), _) | (None, None) => Ok(None),
        (Some("xpath") | None, Some(select)) => Ok(Some(select)),
        (Some("xpath"), None) => {
            Err(fault(Tag::MissingAttribute, "select", "an XPath filter needs `select`"))
        }
        _ => Err(fault(Tag::BadAttribute, "type", "a filter's type is subtree or xpath")),
    }
}
