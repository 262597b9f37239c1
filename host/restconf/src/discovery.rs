//! What a client reads to find its way: `host-meta`, the API resource, and `restconf-state`.

use hyper::StatusCode;
use overpane_data::codec::Format;
use overpane_data::codec::xml::escape_attribute;
use overpane_schema::{Kind, NodeId};
use serde_json::{Value, json};

use crate::exchange::Exchange;
use crate::media;
use crate::reply::{self, Reply};

pub(crate) const NAMESPACE: &str = "urn:ietf:params:xml:ns:yang:ietf-restconf";

const CAPABILITIES: [&str; 2] = [
    "urn:ietf:params:restconf:capability:defaults:1.0?basic-mode=explicit",
    "urn:overpane:capability:ephemeral-datastore:1.0",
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

pub(crate) fn api(exchange: &Exchange, part: ApiPart) -> Reply {
    let model = exchange.model();
    let version = model
        .module_named("ietf-yang-library")
        .and_then(|id| model[id].revision.as_deref())
        .unwrap_or_default();
    let rpcs = model[NodeId::ROOT]
        .children
        .iter()
        .map(|&id| &model[id])
        .filter(|node| node.kind == Kind::Operation);
    let (name, json, xml) = match part {
        ApiPart::LibraryVersion => ("yang-library-version", version.into(), version.to_owned()),
        ApiPart::Root => (
            "restconf",
            json!({"data": {}, "operations": {}, "yang-library-version": version}),
            format!("<data/><operations/><yang-library-version>{version}</yang-library-version>"),
        ),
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
    let format = media::for_reply(&exchange.request.headers).unwrap_or(Format::Json);
    let body = match format {
        Format::Json => format!("{{\"ietf-restconf:{name}\":{json}}}"),
        Format::Xml => format!("<{name} xmlns=\"{NAMESPACE}\">{xml}</{name}>"),
    };
    Reply::Whole(reply::text(StatusCode::OK, media::name(format), body))
}

/// The content of `restconf-state`, with URLs that work for a client that came by `origin`.
pub(crate) fn monitoring(origin: &str) -> Value {
    let access = ["json", "xml"].map(|encoding| json!({"encoding": encoding, "location": format!("{origin}/restconf/streams/NETCONF/{encoding}")}));
    json!({
        "capabilities": {"capability": CAPABILITIES},
        "streams": {"stream": [{"name": "NETCONF", "description": "Everything that the client may see", "access": access}]},
    })
}
