//! Warns of certificates that are about to expire.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::SignedDuration;
use overpane_agent::Datastore;
use overpane_data::Members;
use overpane_transport::expiry;
use serde_json::json;

use crate::Server;

const DAY: SignedDuration = SignedDuration::from_hours(24);
const LOOK: Duration = Duration::from_secs(3600);

pub(crate) async fn watch(server: Arc<Server>) {
    let (agent, mut told) = (&server.agent, HashMap::new());
    let mut commits = agent.local_commits();
    loop {
        let (snapshot, now) = (agent.snapshot(), agent.now());
        let running = Members::of(snapshot.model(), snapshot.configuration(Datastore::Running));
        let warning = DAY
            * running
                .at("overpane-agent:server/expiry-warning")
                .number::<i32>()
                .unwrap_or_default();
        told.retain(|_, time| now.duration_since(*time) < DAY);
        for (name, chain) in server.keystore.keys(&snapshot).iter().flat_map(|keys| &keys.known) {
            let first = chain
                .iter()
                .filter_map(|one| expiry(one))
                .min()
                .filter(|time| now.duration_until(*time) < warning);
            if let Some(expires) = first.filter(|time| !told.contains_key(&(name.clone(), *time))) {
                told.insert((name.clone(), expires), now);
                tracing::warn!("the certificate in {name:?} is valid until {expires}");
                agent.announce(
                    "/overpane-agent:certificate-expiring",
                    &json!({"name": name, "expires": expires.to_string()}),
                );
            }
        }
        drop(snapshot);
        let _ = tokio::time::timeout(LOOK, commits.changed()).await;
        // A run of writes is looked at once.
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}
