//! Short-lived tokens, each of which stands for the client that asked for it.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use overpane_agent::{Call, Caller, Service, Snapshot};
use overpane_data::{Error, Members, Path, Tag};
use parking_lot::Mutex;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

/// One more takes the place of the client's oldest.
const PER_CLIENT: usize = 16;

struct Grant {
    /// Comparing digests takes a time that says nothing of the token.
    digest: [u8; 32],
    caller: Caller,
    until: Instant,
}

pub(crate) struct Tokens {
    console: Option<SocketAddr>,
    grants: Mutex<VecDeque<Grant>>,
}

impl Tokens {
    pub(crate) fn new(console: Option<SocketAddr>) -> Self {
        Self { console, grants: Mutex::default() }
    }

    pub(crate) fn holder(&self, snapshot: &Snapshot, token: &str) -> Option<Caller> {
        let (digest, grants): ([u8; 32], _) = (Sha256::digest(token).into(), self.grants.lock());
        let grant =
            grants.iter().find(|grant| grant.digest == digest && Instant::now() < grant.until)?;
        snapshot.admits(&grant.caller).then(|| grant.caller.clone())
    }
}

impl Service for Tokens {
    fn serves(&self) -> &[&'static str] {
        &["/overpane-agent:open-console"]
    }

    fn state(&self, _: &Snapshot, _: &Path) -> Value {
        json!({})
    }

    fn invoke(&self, snapshot: &Snapshot, call: &Call) -> Result<Value, Error> {
        let address = self.console.ok_or_else(|| {
            Error::new(
                Tag::OperationNotSupported,
                "the console is off; see `console` in overpane.toml",
            )
        })?;
        let token = URL_SAFE_NO_PAD.encode(
            overpane_transport::secret()
                .map_err(|error| Error::new(Tag::OperationFailed, error.to_string()))?,
        );
        let lifetime = Duration::from_secs(
            Members::of(snapshot.model(), call.input).at("lifetime").number().unwrap_or_default(),
        );
        let (mut grants, mut caller, mut own) = (self.grants.lock(), call.caller.clone(), 0);
        grants.retain(|grant| {
            own += usize::from(grant.caller.client == caller.client);
            Instant::now() < grant.until
                && (own < PER_CLIENT || grant.caller.client != caller.client)
        });
        caller.outbox = None;
        grants.push_front(Grant {
            digest: Sha256::digest(&token).into(),
            caller,
            until: Instant::now() + lifetime,
        });
        Ok(json!({"address": format!("http://{address}/"), "token": token}))
    }
}
