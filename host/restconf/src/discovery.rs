//! What a client reads to find its way: `host-meta`, the API resource, `restconf-state` and schemas.

use hyper::StatusCode;
use overpane_agent::{Agent, MODULE_SET, Service, Snapshot, Stream};
use overpane_data::codec::xml::escape_attribute;
use overpane_data::{Error, Path};
use overpane_schema::{Kind, NodeId};
use serde_json::{Value, json};

use crate::exchange::Exchange;
use crate::media;
use crate::problem::Problem;
use crate::query::Query;
use crate::reply::{self, Reply};

pub(crate) const NAMESPACE: &str = "urn:ietf:params:xml:ns:yang:ietf-restconf";

const CAPABILITIES: [&str; 9] = [
    "defaults:1.0?basic-mode=explicit",
    "depth:1.0",
    "fields:1.0",
    "filter:1.0",
    "replay:1.0",
    "with-defaults:1.0",
    "with-operational-defaults:1.0",
    "with-origin:1.0",
    "yang-patch:1.0",
];

#[derive(Clone, Copy)]
pub(crate) enum ApiPart {
    Root,
    Operations,
    LibraryVersion,
}

pub(crate) fn host_meta() -> Reply {
    let xrd = "<XRD xmlns=\"http://docs.oasis-open.org/ns/xri/xrd-1.0\"><Link rel=\"restconf\" href=\"/restconf\"/></XRD>\n";
    Reply::Whole(reply::text(StatusCode::OK, "application/xrd+xml", xrd))
}

pub(crate) fn api(exchange: &Exchange, part: ApiPart, query: &Query) -> Result<Reply, Problem> {
    let model = exchange.model();
    let version = model
        .module_named("ietf-yang-library")
        .and_then(|id| model[id].revision.as_deref())
        .unwrap_or_default();
    let rpcs = model[NodeId::ROOT].children.iter().map(|&id| &model[id]).filter(|node| {
        node.kind == Kind::Operation
            && !model[node.module].name.starts_with("ietf-netconf")
            && model[node.module].name != "notifications"
    });
    let is_bare = query.depth()? == Some(1);
    let (name, json, xml): (_, Value, String) = match part {
        ApiPart::LibraryVersion => ("yang-library-version", version.into(), version.to_owned()),
        ApiPart::Root => {
            let mut members = vec![
                ("data", json!({})),
                ("operations", json!({})),
                ("yang-library-version", version.into()),
            ];
            let fields: Vec<_> =
                query.get("fields").into_iter().flat_map(|fields| fields.split(';')).collect();
            if let Some(unknown) =
                fields.iter().find(|field| members.iter().all(|(name, _)| name != *field))
            {
                return Err(Problem::protocol(Error::invalid(format!(
                    "the API resource has no field {unknown:?}"
                ))));
            }
            members.retain(|(name, _)| fields.contains(name) || fields.is_empty() && !is_bare);
            let xml = members.iter().map(|(name, value)| {
                value
                    .as_str()
                    .map_or_else(|| format!("<{name}/>"), |text| format!("<{name}>{text}</{name}>"))
            });
            ("restconf", members.iter().cloned().collect(), xml.collect())
        }
        ApiPart::Operations if is_bare => ("operations", json!({}), String::new()),
        ApiPart::Operations => (
            "operations",
            rpcs.clone()
                .map(|rpc| (format!("{}:{}", model[rpc.module].name, rpc.name), json!([null])))
                .collect(),
            rpcs.map(|rpc| {
                format!(
                    "<{} xmlns=\"{}\"/>",
                    rpc.name,
                    escape_attribute(&model[rpc.module].namespace)
                )
            })
            .collect(),
        ),
    };
    let json = || Value::from_iter([(format!("ietf-restconf:{name}"), json)]);
    let xml = || format!("<{name} xmlns=\"{NAMESPACE}\">{xml}</{name}>");
    Ok(Reply::Whole(media::for_reply(&exchange.request.headers)?.response(
        StatusCode::OK,
        json,
        xml,
    )))
}

fn file_name(name: &str, revision: &str) -> String {
    if revision.is_empty() { format!("{name}.yang") } else { format!("{name}@{revision}.yang") }
}

/// The text of a module or a submodule (RFC 8040, 3.7).
pub(crate) fn schema(exchange: &Exchange, file: &str) -> Result<Reply, Problem> {
    exchange.authorize("/ietf-netconf-monitoring:get-schema")?;
    let found = exchange.model().texts().find(|(name, revision, ..)| {
        file_name(name, revision) == file || file_name(name, "") == file
    });
    let (.., text) = found.ok_or_else(|| {
        Problem::not_found(Error::invalid(format!(
            "there is no schema {file:?}; the YANG library has their URLs"
        )))
    })?;
    Ok(Reply::Whole(reply::text(StatusCode::OK, "application/yang", text.to_string())))
}

/// The state that holds URLs, for a client that came by this origin.
pub(crate) struct Locations<'l>(pub(crate) &'l str, pub(crate) &'l Agent);

impl Locations<'_> {
    fn monitoring(&self) -> Value {
        let streams = Stream::ALL.map(|stream| {
            let url = |encoding| format!("{}/restconf/streams/{}/{encoding}", self.0, stream.name());
            json!({
                "name": stream.name(),
                "description": stream.description(),
                "replay-support": true,
                "replay-log-creation-time": self.1.replay_window(stream).0.to_string(),
                "access": (["json", "xml"].map(|encoding| json!({"encoding": encoding, "location": url(encoding)}))),
            })
        });
        let standard =
            CAPABILITIES.iter().map(|name| format!("urn:ietf:params:restconf:capability:{name}"));
        json!({
            "capabilities": {"capability": standard.chain(["urn:overpane:capability:ephemeral-datastore:1.0".to_owned()]).collect::<Value>()},
            "streams": {"stream": streams},
        })
    }

    /// An entry of the YANG library with nothing but its keys and its URL, in the newer and the older form.
    fn entries(&self, name: &str, revision: Option<&str>) -> [Value; 2] {
        let revision = revision.unwrap_or_default();
        let url = format!("{}/restconf/yang/{}", self.0, file_name(name, revision));
        [
            json!({"name": name, "location": [url]}),
            json!({"name": name, "revision": revision, "schema": url}),
        ]
    }
}

impl Service for Locations<'_> {
    fn serves(&self) -> &[&'static str] {
        &[
            "/ietf-restconf-monitoring:restconf-state",
            "/ietf-yang-library:yang-library",
            "/ietf-yang-library:modules-state",
        ]
    }

    fn state(&self, snapshot: &Snapshot, _: &Path) -> Value {
        let (mut implemented, mut imported, mut older) = (Vec::new(), Vec::new(), Vec::new());
        for module in snapshot.modules().filter(|module| !module.text.is_empty()) {
            let [mut new, mut old] = self.entries(&module.name, module.revision.as_deref());
            for (form, entry) in [&mut new, &mut old].into_iter().enumerate() {
                entry["submodule"] = module
                    .submodules
                    .iter()
                    .map(|sub| self.entries(&sub.name, sub.revision.as_deref())[form].take())
                    .collect();
            }
            if !module.implemented {
                new["revision"] = old["revision"].clone();
            }
            if module.implemented { &mut implemented } else { &mut imported }.push(new);
            older.push(old);
        }
        json!({
            "ietf-restconf-monitoring:restconf-state": self.monitoring(),
            "ietf-yang-library:yang-library": {"module-set": [{"name": MODULE_SET, "module": implemented, "import-only-module": imported}]},
            "ietf-yang-library:modules-state": {"module": older},
        })
    }
}
