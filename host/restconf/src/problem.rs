//! Error replies (RFC 8040, section 7).

use std::fmt::Write;

use hyper::header::{ALLOW, HeaderValue};
use hyper::{Method, StatusCode};
use overpane_agent::Refusal;
use overpane_data::codec::Format;
use overpane_data::codec::xml::{escape, path_element};
use overpane_data::{Error, Tag};
use overpane_schema::Schema;
use serde_json::{Map, Value, json};

use crate::discovery::NAMESPACE;
use crate::media;
use crate::reply::{self, Response};

pub(crate) struct Problem {
    status: StatusCode,
    /// The `error-type`.
    layer: &'static str,
    errors: Vec<Error>,
    allow: Option<&'static str>,
    pub(crate) is_stale: bool,
}

fn status(error: &Error) -> StatusCode {
    let is_plugins = |app_tag: &str| app_tag.starts_with("plugin-");
    match error.tag {
        Tag::InUse | Tag::LockDenied | Tag::ResourceDenied | Tag::DataExists | Tag::DataMissing => {
            StatusCode::CONFLICT
        }
        Tag::TooBig => StatusCode::PAYLOAD_TOO_LARGE,
        Tag::AccessDenied => StatusCode::FORBIDDEN,
        Tag::OperationNotSupported => StatusCode::NOT_IMPLEMENTED,
        // A constraint has an app-tag, and is the client's to put right.
        Tag::OperationFailed
            if error.app_tag.as_deref().is_some_and(|app_tag| !is_plugins(app_tag)) =>
        {
            StatusCode::PRECONDITION_FAILED
        }
        Tag::OperationFailed | Tag::RollbackFailed => StatusCode::INTERNAL_SERVER_ERROR,
        _ => StatusCode::BAD_REQUEST,
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let is_stale = refusal.is_stale();
        let first = refusal.0.first();
        let layer = if first.is_some_and(|error| error.tag == Tag::MalformedMessage) {
            "rpc"
        } else {
            "application"
        };
        Self {
            status: first.map_or(StatusCode::INTERNAL_SERVER_ERROR, status),
            layer,
            errors: refusal.0,
            allow: None,
            is_stale,
        }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        Refusal::from(error).into()
    }
}

impl Problem {
    /// An error in the use of the protocol, and not in the data.
    pub(crate) fn protocol(error: Error) -> Self {
        Self::new(status(&error), error)
    }

    pub(crate) fn new(status: StatusCode, error: Error) -> Self {
        Self { status, layer: "protocol", ..error.into() }
    }

    pub(crate) fn not_found(error: Error) -> Self {
        Self::new(StatusCode::NOT_FOUND, error)
    }

    pub(crate) fn method(method: &Method, allowed: &'static str) -> Self {
        let error = Error::new(
            Tag::OperationNotSupported,
            format!("this resource does not take {method}, only {allowed}"),
        );
        Self { allow: Some(allowed), ..Self::new(StatusCode::METHOD_NOT_ALLOWED, error) }
    }

    pub(crate) fn response(&self, schema: &Schema, format: Format) -> Response {
        let body = match format {
            Format::Json => {
                let errors: Vec<_> = self.errors.iter().map(|error| self.json(error)).collect();
                format!("{:#}\n", json!({"ietf-restconf:errors": {"error": errors}}))
            }
            Format::Xml => {
                let errors: String =
                    self.errors.iter().map(|error| self.xml(schema, error)).collect();
                format!("<errors xmlns=\"{NAMESPACE}\">{errors}</errors>\n")
            }
        };
        let mut response = reply::text(self.status, media::name(format), body);
        response
            .headers_mut()
            .extend(self.allow.map(|allowed| (ALLOW, HeaderValue::from_static(allowed))));
        response
    }

    fn fields(&self, error: &Error) -> impl Iterator<Item = (&'static str, String)> {
        let line = error.line.map(|line| format!(" (line {line})")).unwrap_or_default();
        let fields = [
            ("error-type", Some(self.layer.to_owned())),
            ("error-tag", Some(error.tag.name().to_owned())),
            ("error-app-tag", error.app_tag.clone()),
            ("error-path", error.path.clone()),
            ("error-message", Some(format!("{}{line}", error.message))),
        ];
        fields.into_iter().filter_map(|(name, text)| Some((name, text?)))
    }

    fn json(&self, error: &Error) -> Value {
        let mut members: Map<_, _> =
            self.fields(error).map(|(name, text)| (name.to_owned(), text.into())).collect();
        let mut info = Map::new();
        for (name, text) in &error.info {
            let member = if name.contains(':') {
                (*name).to_owned()
            } else {
                format!("ietf-netconf:{name}")
            };
            let all =
                error.info.iter().filter(|(other, _)| other == name).map(|(_, text)| text.as_str());
            let value = match *name {
                "yang:non-unique" => all.collect(),
                "overpane-i2rs:owner-priority" => text.parse().unwrap_or_default(),
                _ => text.as_str().into(),
            };
            info.insert(member, value);
        }
        if !info.is_empty() {
            members.insert("error-info".to_owned(), info.into());
        }
        members.into()
    }

    fn xml(&self, schema: &Schema, error: &Error) -> String {
        let element = |name: &str, attributes: &str, text: &str| match name {
            "error-path" | "non-unique" => path_element(schema, name, attributes, text),
            _ => format!("<{name}{attributes}>{}</{name}>", escape(text)),
        };
        let mut xml: String =
            self.fields(error).map(|(name, text)| element(name, "", &text)).collect();
        let info = error.info.iter().map(|(name, text)| {
            let (namespace, name) = match name.split_once(':') {
                Some(("yang", name)) => ("urn:ietf:params:xml:ns:yang:1", name),
                Some((module, name)) => (
                    schema.module_named(module).map_or("", |id| schema[id].namespace.as_str()),
                    name,
                ),
                None => ("urn:ietf:params:xml:ns:netconf:base:1.0", *name),
            };
            element(name, &format!(" xmlns=\"{namespace}\""), text)
        });
        if !error.info.is_empty() {
            let _ = write!(xml, "<error-info>{}</error-info>", info.collect::<String>());
        }
        format!("<error>{xml}</error>")
    }
}
