//! How the agent and its clients find each other: its keys, its listeners, call home and zero-touch
//! provisioning, all of which follow `running`.
//!
//! It depends on `overpane-netconf` and `overpane-restconf`, which serve the connections.

mod call_home;
mod expiry;
mod keystore;
mod listeners;
mod zero_touch;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use overpane_agent::{ADMIN, Agent};
use overpane_netconf::Ssh;
use overpane_transport::{Broken, Peer, Stop};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;

pub use keystore::Keystore;

/// A protocol and its transport.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[allow(missing_docs)]
pub enum Protocol {
    Restconf,
    NetconfSsh,
    NetconfTls,
    InsecureHttp,
}

/// Serves connections, whichever side has opened them.
pub struct Server {
    agent: Arc<Agent>,
    keystore: Arc<Keystore>,
    restconf: overpane_restconf::Server,
    netconf: Arc<overpane_netconf::Server>,
    endpoints: Arc<listeners::Endpoints>,
    recovery_key: PathBuf,
    /// Held during zero-touch provisioning, which call home waits for.
    provisioning: tokio::sync::Mutex<()>,
    stop: Stop,
}

impl Server {
    /// Keeps one task running for each entry of `list`, until the agent stops.
    fn supervise<T: DeserializeOwned, F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        list: &'static str,
        run: impl Fn(Arc<Self>, Arc<Peer>, T) -> F + Send + 'static,
    ) {
        let server = self.clone();
        let run = move |peer, entry| run(server.clone(), peer, entry);
        overpane_transport::supervise(&self.agent, list, self.stop.clone(), run);
    }

    /// `home` is the agent's folder. It must be called within a runtime.
    pub fn start(
        agent: &Arc<Agent>,
        keystore: Arc<Keystore>,
        home: &Path,
        stop: &Stop,
    ) -> Result<Arc<Self>, Broken> {
        let netconf =
            overpane_netconf::Server::start(agent.clone(), &home.join("files"), stop.clone());
        let server = Arc::new(Self {
            agent: agent.clone(),
            keystore,
            restconf: overpane_restconf::Server::new(agent.clone(), stop.clone()),
            netconf: netconf.map_err(|error| format!("cannot open the `files` folder: {error}"))?,
            endpoints: Arc::default(),
            recovery_key: home.join("clients").join(ADMIN).join("ssh_key.pub"),
            provisioning: Default::default(),
            stop: stop.clone(),
        });
        agent.add_service(server.endpoints.clone());
        tokio::spawn(expiry::watch(server.clone()));
        listeners::follow(&server);
        zero_touch::follow(&server);
        call_home::follow(&server);
        Ok(server)
    }

    async fn serve(
        self: Arc<Self>,
        protocol: Protocol,
        socket: TcpStream,
        peer: SocketAddr,
        keep_alive: Duration,
    ) -> Result<(), Broken> {
        let (keys, restconf, netconf) = (
            self.keystore.keys(&self.agent.snapshot())?,
            self.restconf.clone(),
            self.netconf.clone(),
        );
        match protocol {
            Protocol::Restconf => restconf.serve(keys.tls.clone(), socket, peer).await,
            Protocol::InsecureHttp => restconf.serve_insecure(socket, peer).await,
            Protocol::NetconfTls => netconf.serve_tls(keys.tls.clone(), socket, peer).await,
            Protocol::NetconfSsh => {
                netconf
                    .serve_ssh(
                        Ssh::new(keys.host_keys.clone(), self.recovery_key.clone(), keep_alive),
                        socket,
                        peer,
                    )
                    .await
            }
        }
    }
}
