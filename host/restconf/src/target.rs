//! URLs (RFC 8040, 3.5.3, and RFC 8527, 3.1).

use overpane_agent::{Datastore, Snapshot, Stream};
use overpane_data::codec::Format;
use overpane_data::url::decode;
use overpane_data::{Error, Model, Path};
use overpane_schema::Kind;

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
                let path = model.follow(Path::ROOT, &[name])?;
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
        let path = model.follow(Path::ROOT, steps)?;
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
