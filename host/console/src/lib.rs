//! Seeing into the agent over plain HTTP: the web console, metrics and the health check. Nothing here
//! can write.
//!
//! It depends on `overpane-agent` and `overpane-transport`.

mod api;
mod http;
mod tokens;

use std::sync::{Arc, Weak};

use hyper::StatusCode;
use jiff::Timestamp;
use overpane_agent::{Agent, Service, Snapshot};
use overpane_data::Path;
use overpane_transport::Stop;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use http::{TEXT, reply};
use tokens::Tokens;

const FILES: [(&str, &str, &str); 3] = [
    ("/", "text/html; charset=utf-8", include_str!("../page/index.html")),
    ("/console.css", "text/css; charset=utf-8", include_str!("../page/console.css")),
    ("/console.js", "text/javascript; charset=utf-8", include_str!("../page/console.js")),
];

/// Serves the agent's status, and whichever of the two have a listener. It must be called within a
/// runtime.
pub fn start(
    agent: &Arc<Agent>,
    console: Option<TcpListener>,
    metrics: Option<TcpListener>,
    stop: &Stop,
) -> std::io::Result<()> {
    let tokens = Arc::new(Tokens::new(console.as_ref().map(TcpListener::local_addr).transpose()?));
    agent.add_service(tokens.clone());
    agent.add_service(Arc::new(Status(Arc::downgrade(agent), agent.now())));
    if let Some(listener) = console {
        http::serve(agent, listener, stop, move |agent, request| {
            match FILES.iter().find(|(path, ..)| *path == request.uri.path()) {
                Some((_, media_type, text)) => reply(StatusCode::OK, media_type, *text),
                None => api::answer(agent, &tokens, request),
            }
        });
    }
    if let Some(listener) = metrics {
        http::serve(agent, listener, stop, |agent, request| {
            match (request.uri.path(), agent.troubles().len()) {
                ("/metrics", _) => reply(
                    StatusCode::OK,
                    "application/openmetrics-text; version=1.0.0; charset=utf-8",
                    agent.exposition(),
                ),
                ("/health", 0) => reply(StatusCode::OK, TEXT, "healthy\n"),
                ("/health", _) => reply(
                    StatusCode::SERVICE_UNAVAILABLE,
                    TEXT,
                    "unhealthy; `overpane status` says why\n",
                ),
                _ => reply(StatusCode::NOT_FOUND, TEXT, "there are only /metrics and /health\n"),
            }
        });
    }
    Ok(())
}

struct Status(Weak<Agent>, Timestamp);

impl Service for Status {
    fn serves(&self) -> &[&'static str] {
        &["/overpane-agent:status"]
    }

    fn state(&self, _: &Snapshot, _: &Path) -> Value {
        let troubles = self.0.upgrade().map(|agent| agent.troubles()).unwrap_or_default();
        json!({"overpane-agent:status": {"version": env!("CARGO_PKG_VERSION"), "started": self.1.to_string(), "healthy": troubles.is_empty(), "trouble": troubles}})
    }
}
