//! URLs (RFC 8040, 3.5.3, and RFC 8527, 3.1).

use std::borrow::Cow;

use overpane_agent::{Datastore, Snapshot, Stream};
use overpane_data::codec::Format;
use overpane_data::{Error, Model, Path, Step};
use overpane_schema::{Kind, NodeId};
use percent_encoding::percent_decode_str;

use crate::discovery::ApiPart;
use crate::problem::Problem;
use crate::query::Query;

pub(crate) enum Resource {
    HostMeta,
    Api(ApiPart),
    /// The name of a YANG file.
    Schema(String),
    Stream(Stream, Format),
    Subscription(u32),
    Data(Target),
    /// The last step is the RPC or the action.
    Operation(Path),
}

pub(crate) struct Target {
    /// None for `/restconf/data`, which reads one datastore and writes another.
    pub(crate) datastore: Option<Datastore>,
    pub(crate) path: Path,
}

impl Target {
    /// The datastore that a write goes to.
    pub(crate) fn written(&self) -> Datastore {
        self.datastore.unwrap_or(Datastore::Running)
    }

    /// The datastore that a read comes from.
    pub(crate) fn read(&self) -> Datastore {
        self.datastore.unwrap_or(Datastore::Operational)
    }
}

pub(crate) fn decode(text: &str) -> Result<Cow<'_, str>, Problem> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    let decoded = percent_decode_str(text)
        .decode_utf8()
        .ok()
        .filter(|_| text.split('%').skip(1).all(is_escape));
    decoded.ok_or_else(|| {
        Problem::protocol(Error::invalid(format!("{text:?} is not percent-encoded UTF-8")))
    })
}

impl Resource {
    pub(crate) fn parse(snapshot: &Snapshot, url: &str, query: &Query) -> Result<Self, Problem> {
        let model = snapshot.model();
        let segments: Vec<_> = url.strip_suffix('/').unwrap_or(url).split('/').skip(1).collect();
        let ephemeral = query.is_ephemeral().then_some(Datastore::Ephemeral);
        let (datastore, steps) = match segments[..] {
            [".well-known", "host-meta"] => return Ok(Self::HostMeta),
            ["restconf"] => return Ok(Self::Api(ApiPart::Root)),
            ["restconf", "operations"] => return Ok(Self::Api(ApiPart::Operations)),
            ["restconf", "yang-library-version"] => return Ok(Self::Api(ApiPart::LibraryVersion)),
            ["restconf", "yang", file] => return Ok(Self::Schema(decode(file)?.into_owned())),
            ["restconf", "streams", name, encoding @ ("json" | "xml")]
                if let Some(stream) =
                    Stream::ALL.into_iter().find(|stream| stream.name() == name) =>
            {
                return Ok(Self::Stream(
                    stream,
                    if encoding == "json" { Format::Json } else { Format::Xml },
                ));
            }
            ["restconf", "subscriptions", id] if let Ok(id) = id.parse() => {
                return Ok(Self::Subscription(id));
            }
            ["restconf", "operations", name] => {
                let path = parse_path(model, Path::ROOT, &[name])?;
                return match model[path.id()].kind {
                    Kind::Operation => Ok(Self::Operation(path)),
                    _ => Err(Problem::not_found(Error::invalid(format!(
                        "{name} is data; find it under /restconf/data"
                    )))),
                };
            }
            ["restconf", "data", ref steps @ ..] => (ephemeral, steps),
            ["restconf", "ds", name, ref steps @ ..] => {
                (Some(datastore(snapshot, &decode(name)?, ephemeral)?), steps)
            }
            _ => {
                return Err(Problem::not_found(Error::invalid(
                    "there is no such resource; the API is under /restconf",
                )));
            }
        };
        let path = parse_path(model, Path::ROOT, steps)?;
        match model[path.id()].kind {
            Kind::Operation if path.len() == 1 => Err(Problem::not_found(Error::invalid(
                "that is an RPC; call it under /restconf/operations",
            ))),
            Kind::Operation => Ok(Self::Operation(path)),
            _ => Ok(Self::Data(Target { datastore, path })),
        }
    }

    /// As in an `Allow` header.
    pub(crate) fn methods(&self, model: &Model) -> &'static str {
        let Target { datastore, path } = match self {
            Self::Data(target) => target,
            Self::Operation(_) => return "POST, OPTIONS",
            _ => return "GET, HEAD, OPTIONS",
        };
        let node = &model[path.id()];
        let is_whole_list =
            node.list.is_some() && path.last().is_some_and(|step| step.key.is_none());
        if !node.config
            || is_whole_list
            || datastore.is_some_and(|datastore| datastore.pane().is_none())
        {
            "GET, HEAD, OPTIONS"
        } else if path.is_empty() {
            "GET, HEAD, OPTIONS, POST, PUT, PATCH"
        } else if node.data_children.is_empty() {
            "GET, HEAD, OPTIONS, PUT, PATCH, DELETE"
        } else {
            "GET, HEAD, OPTIONS, POST, PUT, PATCH, DELETE"
        }
    }
}

fn datastore(
    snapshot: &Snapshot,
    name: &str,
    by_query: Option<Datastore>,
) -> Result<Datastore, Problem> {
    let datastore = snapshot.datastore(name).map_err(Problem::not_found)?;
    match by_query.is_none_or(|other| other == datastore) {
        true => Ok(datastore),
        false => Err(Problem::protocol(Error::invalid(
            "the path and the query name different datastores",
        ))),
    }
}

/// The node that a path in the form of a URL's leads to from `base`.
pub(crate) fn offset(model: &Model, base: &Path, text: &str) -> Result<Path, Problem> {
    parse_path(
        model,
        base.clone(),
        &text.split('/').filter(|segment| !segment.is_empty()).collect::<Vec<_>>(),
    )
}

/// Splits first and decodes after, so that a key may hold an encoded `/` or `,`.
fn parse_path(model: &Model, mut path: Path, segments: &[&str]) -> Result<Path, Problem> {
    for segment in segments {
        let (parent, place) =
            (path.id(), |error: Error, path: &Path| error.at(path.display(model)));
        if model[parent].list.is_some() && path.last().is_some_and(|step| step.key.is_none()) {
            let error = Error::invalid(format!(
                "the URL must say which entry, as {}=KEY",
                model[parent].name
            ));
            return Err(Problem::protocol(place(error, &path)));
        }
        let (name, keys) =
            segment.split_once('=').map_or((*segment, None), |(name, keys)| (name, Some(keys)));
        let id = child(model, parent, &decode(name)?)
            .map_err(|error| Problem::not_found(place(error, &path)))?;
        let key = keys.map(|keys| {
            let texts = keys.split(',').map(decode).collect::<Result<Vec<_>, _>>()?;
            model
                .parse_key(id, &texts)
                .map_err(|error| Problem::protocol(place(error, &path.join(id))))
        });
        let key = key.transpose()?;
        path.push(Step { id, key });
    }
    Ok(path)
}

fn child(model: &Model, parent: NodeId, name: &str) -> Result<NodeId, Error> {
    let (module, local) = match name.split_once(':') {
        Some((module, local)) => (model.module_named(module), local),
        None => (Some(model[parent].module), name),
    };
    let operation = |module| {
        model.message(parent, module, local).filter(|&id| model[id].kind == Kind::Operation)
    };
    let found = module
        .filter(|_| model[parent].kind != Kind::Operation)
        .and_then(|module| model.child(parent, module, local).or_else(|| operation(module)));
    found.ok_or_else(|| {
        let mut children =
            model[parent].data_children.iter().chain(&model[parent].children).map(|&id| &model[id]);
        Error::invalid(
            match children.find(|child| child.name == local && Some(child.module) != module) {
                _ if model[parent].marks.mount_point => format!(
                    "{} is a mount point, and schema mount is not supported",
                    model[parent].name
                ),
                Some(namesake) => format!(
                    "there is no node {name:?} here; write {}:{local}",
                    model[namesake.module].name
                ),
                None => format!("there is no node {name:?} here"),
            },
        )
    })
}
