//! Listeners: those that the agent starts with, those in `running`, and the folder's own socket.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use overpane_agent::{Service, Snapshot};
use overpane_data::Path;
use overpane_transport::{KEEP_ALIVE, listen};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::net::{TcpListener, UnixListener};

use crate::{Protocol, Server};

/// What is listening, for the YANG library.
#[derive(Default)]
pub(crate) struct Endpoints(Mutex<BTreeSet<(Protocol, SocketAddr)>>);

struct Listed(Arc<Endpoints>, (Protocol, SocketAddr));

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

#[derive(Deserialize)]
struct Listener {
    protocol: Protocol,
    address: IpAddr,
    port: u16,
}

pub(crate) fn follow(server: &Arc<Server>) {
    server.supervise(
        "/overpane-agent:server/listener",
        |server, peer, Listener { protocol, address, port }| async move {
            let bind = || async {
                Ok(server.listen(protocol, TcpListener::bind((address, port)).await?)?)
            };
            let listening = peer.persist(bind).await;
            peer.connected();
            listening.await;
        },
    );
}

impl Server {
    /// Returns what serves a listener's connections, until it is dropped or the agent stops.
    pub fn listen(
        self: &Arc<Self>,
        protocol: Protocol,
        listener: TcpListener,
    ) -> std::io::Result<impl Future<Output = ()> + use<>> {
        let (server, listed) =
            (self.clone(), Listed(self.endpoints.clone(), (protocol, listener.local_addr()?)));
        self.endpoints.0.lock().insert(listed.1);
        Ok(listen(listener, self.stop.clone(), move |socket, peer| {
            let _listed = &listed;
            server.clone().serve(protocol, socket, peer, KEEP_ALIVE)
        }))
    }

    /// Serves RESTCONF to whoever can enter the agent's folder. It needs no key, so no change of keys
    /// can lock the operator out.
    pub async fn listen_locally(self: Arc<Self>, listener: UnixListener) {
        loop {
            match listener.accept().await {
                Ok((socket, _)) => {
                    drop(self.stop.attend(self.restconf.clone().serve_local(socket)))
                }
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }
}

impl Service for Endpoints {
    fn serves(&self) -> &[&'static str] {
        &["/ietf-yang-library:yang-library/overpane-agent:i2rs"]
    }

    fn state(&self, _: &Snapshot, _: &Path) -> Value {
        let ports: BTreeSet<_> =
            self.0.lock().iter().map(|(protocol, address)| (*protocol, address.port())).collect();
        let open = ports.into_iter().map(|(protocol, port)| {
            let (protocol, transport) = [("restconf", "tls"), ("netconf", "ssh"), ("netconf", "tls"), ("restconf", "tcp")][protocol as usize];
            let encodings = if protocol == "restconf" { &["cbor", "json", "xml"][..] } else { &["xml"] };
            json!({"protocol": protocol, "transport": transport, "port": port, "encoding": encodings})
        });
        json!({"ietf-yang-library:yang-library": {"overpane-agent:i2rs": {"endpoint": open.collect::<Value>()}}})
    }
}
