//! A RESTCONF client on one kept-alive connection.

use std::fs;
use std::io::Read;
use std::path::Path;

use serde_json::Value;
use ureq::http::{HeaderMap, Request, Response};
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};

use crate::{Events, PATIENCE};

const JSON: &str = "application/yang-data+json";

/// One client of an agent. URLs are relative to `/restconf/`, unless they begin with a slash.
pub struct Client {
    http: ureq::Agent,
    origin: String,
}

/// What an agent answered.
#[derive(Debug)]
pub struct Reply {
    /// The HTTP status.
    pub status: u16,
    /// The headers.
    pub headers: HeaderMap,
    /// The body.
    pub text: String,
}

impl Client {
    /// A client that trusts `authority`, and has its `cert.pem` and `key.pem` in `identity`.
    pub fn new(address: &str, authority: &Path, identity: &Path) -> Self {
        let certificate = |file: &Path| Certificate::from_pem(&fs::read(file).unwrap()).unwrap();
        let key = PrivateKey::from_pem(&fs::read(identity.join("key.pem")).unwrap()).unwrap();
        let tls = TlsConfig::builder()
            .root_certs(RootCerts::new_with_certs(&[certificate(authority)]))
            .client_cert(Some(ClientCert::new_with_certs(
                &[certificate(&identity.join("cert.pem"))],
                key,
            )))
            .unversioned_rustls_crypto_provider(
                rustls::crypto::aws_lc_rs::default_provider().into(),
            );
        let config = ureq::Agent::config_builder()
            .tls_config(tls.build())
            .proxy(None)
            .http_status_as_error(false);
        let config = config.timeout_global(Some(PATIENCE)).max_idle_age(PATIENCE);
        Self { http: config.build().into(), origin: format!("https://{address}") }
    }

    /// Sends a request, and leaves its reply unread.
    pub fn open(
        &self,
        method: &str,
        url: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Response<ureq::Body>, ureq::Error> {
        let root = if url.starts_with('/') { "" } else { "/restconf/" };
        let request = Request::builder().method(method).uri(format!("{}{root}{url}", self.origin));
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        match body.is_empty() && !matches!(method, "POST" | "PUT" | "PATCH") {
            true => self.http.run(request.body(())?),
            false => self.http.run(request.body(body)?),
        }
    }

    /// Sends any request.
    #[track_caller]
    pub fn request(
        &self,
        method: &str,
        url: &str,
        headers: &[(&str, &str)],
        body: impl AsRef<[u8]>,
    ) -> Reply {
        let (head, body) = self.open(method, url, headers, body.as_ref()).unwrap().into_parts();
        let mut text = String::new();
        body.into_reader().read_to_string(&mut text).unwrap();
        Reply { status: head.status.as_u16(), headers: head.headers, text }
    }

    /// Sends JSON.
    #[track_caller]
    pub fn send(&self, method: &str, url: &str, body: impl ToString) -> Reply {
        self.request(method, url, &[("Content-Type", JSON)], body.to_string())
    }

    /// Sends XML, and asks for XML.
    #[track_caller]
    pub fn send_xml(&self, method: &str, url: &str, body: &str) -> Reply {
        self.request(method, url, &[("Content-Type", "application/yang-data+xml")], body)
    }

    /// GET.
    #[track_caller]
    pub fn get(&self, url: &str) -> Reply {
        self.request("GET", url, &[("Accept", JSON)], "")
    }

    /// DELETE.
    #[track_caller]
    pub fn delete(&self, url: &str) -> Reply {
        self.request("DELETE", url, &[], "")
    }

    /// The value of the one member that a GET returns, or null if it finds nothing.
    #[track_caller]
    pub fn read(&self, url: &str) -> Value {
        match self.get(url) {
            Reply { status: 404, .. } => Value::Null,
            reply => reply.value(),
        }
    }

    /// Calls an RPC with the members of its input.
    #[track_caller]
    pub fn call(&self, name: &str, input: Value) -> Reply {
        self.send("POST", &format!("operations/{name}"), Value::from_iter([("input", input)]))
    }

    /// Opens the `NETCONF` stream in `json` or `xml`. Nothing that happens afterwards is missed.
    #[track_caller]
    pub fn subscribe(&self, encoding: &str) -> Events {
        let location = self.read(&format!("data/ietf-restconf-monitoring:restconf-state/streams/stream=NETCONF/access={encoding}/location"));
        let url = location.as_str().unwrap().strip_prefix(&self.origin).unwrap();
        let response = self.open("GET", url, &[("Accept", "text/event-stream")], &[]).unwrap();
        assert_eq!(response.status(), 200);
        Events::new(response.into_body().into_reader())
    }
}

impl Reply {
    /// The body as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }

    /// Checks the status.
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    /// Checks that it succeeded.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert!((200..300).contains(&self.status), "{}: {}", self.status, self.text);
        self
    }

    /// The value of the body's one member, given that it succeeded.
    #[track_caller]
    pub fn value(self) -> Value {
        let Value::Object(members) = self.is(200).json() else {
            panic!("the body is not an object")
        };
        assert_eq!(members.len(), 1);
        members.into_values().next().unwrap()
    }

    /// Checks the status and the first error's tag, and returns that error.
    #[track_caller]
    pub fn error(self, status: u16, tag: &str) -> Value {
        let error = self.is(status).json()["ietf-restconf:errors"]["error"][0].take();
        assert_eq!(error["error-tag"], tag, "{error}");
        error
    }

    /// A header, or the empty string.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}
