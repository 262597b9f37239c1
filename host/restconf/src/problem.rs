//! Error replies (RFC 8040, section 7).

use hyper::header::{ALLOW, HeaderValue};
use hyper::{Method, StatusCode};
use overpane_agent::Refusal;
use overpane_data::url::Miss;
use overpane_data::{Error, Tag};
use overpane_schema::Schema;
use serde_json::{Map, Value, json};

use crate::discovery::NAMESPACE;
use crate::media::Encoding;
use crate::reply::Response;

pub(crate) struct Problem {
    pub(crate) status: StatusCode,
    /// The `error-type`.
    layer: &'static str,
    pub(crate) errors: Vec<Error>,
    allow: Option<&'static str>,
    pub(crate) is_stale: bool,
}

fn status(error: &Error) -> StatusCode {
    let is_plugins = |app_tag: &str| app_tag.starts_with("plugin-");
    match error.tag {
        _ if error
            .app_tag
            .as_deref()
            .is_some_and(|app_tag| app_tag.contains(":no-such-subscription")) =>
        {
            StatusCode::NOT_FOUND
        }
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

impl From<Miss> for Problem {
    fn from(miss: Miss) -> Self {
        match miss {
            Miss::Unknown(error) => Self::not_found(error),
            Miss::Malformed(error) => Self::protocol(error),
        }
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

    pub(crate) fn response(&self, schema: &Schema, encoding: Encoding) -> Response {
        let xml = || format!("<errors xmlns=\"{NAMESPACE}\">{}</errors>\n", self.to_xml(schema));
        let mut response =
            encoding.response(self.status, || json!({"ietf-restconf:errors": self.to_json()}), xml);
        response
            .headers_mut()
            .extend(self.allow.map(|allowed| (ALLOW, HeaderValue::from_static(allowed))));
        response
    }

    /// The content of `errors`.
    pub(crate) fn to_json(&self) -> Value {
        json!({"error": self.errors.iter().map(|error| self.json(error)).collect::<Value>()})
    }

    /// The content of `errors`.
    pub(crate) fn to_xml(&self, schema: &Schema) -> String {
        self.errors
            .iter()
            .map(|error| format!("<error>{}</error>", error.to_xml(schema, self.layer, None)))
            .collect()
    }

    fn json(&self, error: &Error) -> Value {
        let mut members: Map<_, _> = error
            .members(self.layer, None)
            .map(|(name, text)| (name.to_owned(), text.into()))
            .collect();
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
                "overpane-i2rs:owner-priority" | "session-id" => text.parse().unwrap_or_default(),
                _ => text.as_str().into(),
            };
            info.insert(member, value);
        }
        if !info.is_empty() {
            members.insert("error-info".to_owned(), info.into());
        }
        members.into()
    }
}
