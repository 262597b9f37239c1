//! What a subscriber asks for.

use jiff::Timestamp;
use overpane_data::codec::xml::Reader;
use overpane_data::codec::{Encoder, Format};
use overpane_data::filter::{Filter, Subtree};
use overpane_data::xpath::XPath;
use overpane_data::{Body, Error, Members, Model, Node, Path, Tag};
use serde_json::{Map, Value};

use super::Stream;
use crate::{Datastore, Snapshot};

pub(super) const SN: &str = "ietf-subscribed-notifications";
pub(super) const TRACE_RECORD: &str = "/overpane-i2rs:trace-record";

/// A filter as text, so that it can be read again in a new schema.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Selection {
    /// No filter.
    #[default]
    All,
    /// XML that declares its namespaces.
    Subtree(String),
    /// An expression with module names for prefixes.
    XPath(String),
    /// One that the operator has configured.
    Named(String),
}

/// A subscription as RFC 5277 and RFC 8040 have it.
pub struct StreamRequest<'r> {
    /// The stream's name.
    pub stream: &'r str,
    /// Which of its events.
    pub selection: Selection,
    /// Where a replay begins.
    pub start: Option<Timestamp>,
    /// When it ends.
    pub stop: Option<Timestamp>,
    /// The encoding.
    pub format: Format,
}

#[derive(Clone)]
pub(super) enum Target {
    Stream(Stream, Option<Timestamp>),
    Datastore(Datastore, Trigger),
}

/// Times are in centiseconds.
#[derive(Clone)]
pub(super) enum Trigger {
    Periodic { period: u32, anchor: Option<Timestamp> },
    OnChange { dampening: u32, syncs: bool, excluded: Vec<String> },
}

#[derive(Clone)]
pub(super) struct Terms {
    pub(super) target: Target,
    pub(super) selection: Selection,
    pub(super) stop: Option<Timestamp>,
    pub(super) format: Format,
    /// The same, as the members of an entry of `/subscriptions`.
    pub(super) members: Map<String, Value>,
}

/// An error whose app-tag is one of the identities of RFC 8639 and RFC 8641.
pub(super) fn refusal(tag: Tag, module: &str, identity: &str, message: impl Into<String>) -> Error {
    Error::new(tag, message).with_app_tag(format!("{module}:{identity}"))
}

/// Gives an error in an operation's input the app-tag of RFC 8639, if it is about a filter.
pub fn tag_bad_filter(error: Error) -> Error {
    let is_filter =
        |path: &String| path.starts_with(&format!("/{SN}:")) && path.ends_with("-xpath-filter");
    match error.path.as_ref().is_some_and(is_filter) {
        true => error.with_app_tag(format!("{SN}:filter-unsupported")),
        false => error,
    }
}

fn time(leaf: Members) -> Result<Option<Timestamp>, Error> {
    let parse = |text: &str| {
        text.parse().map_err(|_| Error::invalid(format!("the time {text} is out of range")))
    };
    leaf.value().map(|value| parse(&value.text())).transpose()
}

pub(super) fn stream_named(name: &str) -> Result<Stream, Error> {
    let found = Stream::ALL.into_iter().find(|stream| stream.name() == name);
    found.ok_or_else(|| {
        Error::invalid(format!("there is no stream {name:.80?}, only NETCONF and trace"))
    })
}

impl Selection {
    fn read(model: &Model, members: Members) -> Self {
        let given = |names: [&str; 2]| names.into_iter().find_map(|name| members.at(name).node());
        let text = |names| Some(given(names)?.value()?.to_string());
        // One that gives no node set selects nothing (RFC 8641, `datastore-xpath-filter`).
        let of_datastore = XPath::new(model, &members.at("datastore-xpath-filter").text());
        if of_datastore.is_ok_and(|xpath| !xpath.gives_nodes()) {
            return Self::XPath("/*[false()]".to_owned());
        }
        match given(["stream-subtree-filter", "datastore-subtree-filter"]).map(Node::body) {
            Some(Body::Any(content)) => Self::Subtree(content.to_xml(model)),
            _ => (text(["stream-xpath-filter", "datastore-xpath-filter"]).map(Self::XPath))
                .or_else(|| text(["stream-filter-name", "selection-filter-ref"]).map(Self::Named))
                .unwrap_or_default(),
        }
    }

    pub(super) fn compile(&self, model: &Model) -> Result<Filter, Error> {
        let filter = match self {
            Self::Subtree(xml) => Subtree::read(model, &mut Reader::new(xml))
                .map(|subtree| Filter::Subtree(Path::ROOT, subtree)),
            Self::XPath(text) => XPath::new(model, text).map(Filter::XPath),
            Self::All | Self::Named(_) => Ok(Filter::ALL),
        };
        filter.map_err(|error| refusal(Tag::InvalidValue, SN, "filter-unsupported", &error.message))
    }
}

impl Terms {
    /// Reads the input of `establish-subscription`, or of `modify-subscription` over `earlier`.
    pub(super) fn read(
        snapshot: &Snapshot,
        input: &Node,
        format: Format,
        earlier: Option<&Self>,
    ) -> Result<Self, Error> {
        let (model, mut json) = (snapshot.model(), Vec::new());
        Encoder::new(model, Format::Json).push_value(input, &mut json);
        let (input, mut members) = (
            Members::of(model, input),
            serde_json::from_slice::<Map<_, _>>(&json).unwrap_or_default(),
        );
        let datastore = input.at("datastore").value().map(|name| {
            snapshot.datastore(&name.text()).map_err(|error| {
                refusal(
                    Tag::InvalidValue,
                    "ietf-yang-push",
                    "datastore-not-subscribable",
                    &error.message,
                )
            })
        });
        let target = match (datastore.transpose()?, earlier.map(|earlier| &earlier.target)) {
            (None, None) => Target::Stream(
                stream_named(&input.at("stream").text())?,
                time(input.at("replay-start-time"))?,
            ),
            (None, Some(same @ Target::Stream(..))) => same.clone(),
            (Some(datastore), None) => {
                Target::Datastore(datastore, Trigger::read(snapshot, input, None)?)
            }
            (Some(datastore), Some(Target::Datastore(same, trigger))) if datastore == *same => {
                Target::Datastore(datastore, Trigger::read(snapshot, input, Some(trigger))?)
            }
            _ => {
                return Err(Error::invalid(
                    "a subscription's stream or datastore cannot be changed",
                ));
            }
        };
        let (mut selection, mut stop) =
            (Selection::read(model, input), time(input.at("stop-time"))?);
        if let Some(earlier) = earlier {
            let has_filter = selection != Selection::All;
            for (name, old) in
                earlier.members.iter().filter(|(name, _)| !(has_filter && name.contains("filter")))
            {
                match (members.entry(name).or_insert_with(|| old.clone()), old) {
                    (Value::Object(new), Value::Object(old))
                        if name.ends_with("on-change") || name.ends_with("periodic") =>
                    {
                        *new = old.clone().into_iter().chain(new.clone()).collect()
                    }
                    _ => continue,
                }
            }
            (selection, stop) = (
                if has_filter { selection } else { earlier.selection.clone() },
                stop.or(earlier.stop),
            );
        }
        let format = match input.at("encoding").text().rsplit(':').next() {
            Some("encode-json") => Format::Json,
            Some("encode-xml") => Format::Xml,
            _ => format,
        };
        Ok(Self { target, selection, stop, format, members })
    }

    /// The filter, or none if it is named and has been deleted.
    pub(super) fn resolved(&self, snapshot: &Snapshot) -> Option<Selection> {
        let Selection::Named(name) = &self.selection else { return Some(self.selection.clone()) };
        let (list, key) = match self.target {
            Target::Stream(..) => ("filters/stream-filter", "name"),
            Target::Datastore(..) => ("filters/selection-filter", "filter-id"),
        };
        let mut entries = Members::of(snapshot.model(), &snapshot.running.tree)
            .at(&format!("{SN}:{list}"))
            .entries();
        entries
            .find(|entry| entry.at(key).text() == *name)
            .map(|entry| Selection::read(snapshot.model(), entry))
    }
}

impl Trigger {
    fn read(snapshot: &Snapshot, input: Members, earlier: Option<&Self>) -> Result<Self, Error> {
        let (periodic, on_change, least) =
            (input.at("periodic"), input.at("on-change"), snapshot.clients.flow.min_period);
        let (leaf, anchor) = (on_change.at("dampening-period"), time(periodic.at("anchor-time"))?);
        let dampening = leaf.node().and(leaf.number());
        Ok(match (periodic.at("period").number(), on_change.node(), earlier) {
            (Some(period), ..) if period < least => {
                let message = format!("the shortest period is {least} centiseconds");
                return Err(refusal(
                    Tag::InvalidValue,
                    "ietf-yang-push",
                    "period-unsupported",
                    message,
                ));
            }
            (Some(period), _, None) => Self::Periodic { period, anchor },
            (Some(period), _, Some(Self::Periodic { anchor: old, .. })) => {
                Self::Periodic { period, anchor: anchor.or(*old) }
            }
            (_, Some(_), None) => Self::OnChange {
                dampening: dampening.unwrap_or(0),
                syncs: on_change.at("sync-on-start").is_set(),
                excluded: on_change.at("excluded-change").texts(),
            },
            (_, Some(_), Some(Self::OnChange { dampening: old, syncs, excluded })) => {
                Self::OnChange {
                    dampening: dampening.unwrap_or(*old),
                    syncs: *syncs,
                    excluded: excluded.clone(),
                }
            }
            (None, None, Some(same)) => same.clone(),
            _ => {
                return Err(Error::invalid(
                    "a datastore subscription is `periodic` or `on-change`, and stays so",
                ));
            }
        })
    }
}
