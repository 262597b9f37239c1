//! NETCONF over SSH (RFC 6242). The `netconf` subsystem is all that a login can use.

use std::collections::HashMap;
use std::net::{Shutdown, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use overpane_agent::{ADMIN, Caller, Credential};
use overpane_transport::Broken;
use russh::keys::{PrivateKey, PublicKey};
use russh::server::{
    Auth, ChannelOpenHandle, Config, Handler, Msg, PublicKeyOffer, Session, VerifiedPublicKey,
};
use russh::{Channel, ChannelId, MethodKind, SshId};
use sha_crypt::{PasswordVerifier, ShaCrypt};
use tokio::net::TcpStream;
use tokio::sync::watch;

use crate::{Server, session};

const MAX_CHANNELS: usize = 16;
/// SHA-crypt takes time with the square of a password's length.
const MAX_PASSWORD: usize = 1024;
/// How long the sessions of a connection that is ending get to send their last bytes.
const LINGER: Duration = Duration::from_secs(1);

/// The agent's SSH identity.
#[derive(Clone)]
pub struct Ssh {
    config: Arc<Config>,
    recovery_key: Arc<PathBuf>,
}

impl Ssh {
    /// `recovery_key` is a `.pub` file whose key logs in as the administrator, whatever the
    /// configuration says.
    pub fn new(host_keys: Vec<PrivateKey>, recovery_key: PathBuf, keep_alive: Duration) -> Self {
        let config = Config {
            server_id: SshId::Standard(
                concat!("SSH-2.0-Overpane_", env!("CARGO_PKG_VERSION")).into(),
            ),
            methods: [MethodKind::PublicKey, MethodKind::Password][..].into(),
            auth_rejection_time_initial: Some(Duration::ZERO),
            keys: host_keys,
            inactivity_timeout: None,
            keepalive_interval: Some(keep_alive),
            ..Config::default()
        };
        Self { config: config.into(), recovery_key: recovery_key.into() }
    }
}

impl Server {
    /// Serves one connection over SSH.
    pub async fn serve_ssh(
        self: Arc<Self>,
        ssh: Ssh,
        socket: TcpStream,
        peer: SocketAddr,
    ) -> Result<(), Broken> {
        // The library runs a connection in a task of its own, which only closing the socket ends.
        let socket = socket.into_std()?;
        let cord = socket.try_clone()?;
        let (logged_in, mut login) = watch::channel(None);
        let (sessions, _) = watch::channel(());
        let connection = Connection {
            server: self.clone(),
            ssh: ssh.clone(),
            peer,
            caller: logged_in,
            channels: HashMap::new(),
            sessions: sessions.clone(),
        };
        let serving = async {
            russh::server::run_stream(ssh.config, TcpStream::from_std(socket)?, connection)
                .await?
                .await
        };
        let admitted = async {
            let caller = self
                .agent
                .greet(async { login.wait_for(Option::is_some).await.ok()?.clone() })
                .await
                .ok()??;
            let mut commits = self.agent.local_commits();
            while self.agent.snapshot().admits(&caller) {
                let is_quiet =
                    tokio::time::timeout(self.agent.limits().handshake_time, commits.changed())
                        .await
                        .is_err();
                // A connection with no session has no seat, so it must not stay.
                (!is_quiet || sessions.receiver_count() > 0).then_some(())?;
            }
            Some(())
        };
        let result = tokio::select! {
            result = serving => result,
            _ = admitted => Ok(()),
            () = self.stop.given() => Ok(()),
        };
        if sessions.receiver_count() > 0 {
            sessions.closed().await;
        }
        let _ = cord.shutdown(Shutdown::Both);
        Ok(result?)
    }
}

struct Connection {
    server: Arc<Server>,
    ssh: Ssh,
    peer: SocketAddr,
    caller: watch::Sender<Option<Caller>>,
    /// Those that are open, and have not asked for the subsystem yet.
    channels: HashMap<ChannelId, Channel<Msg>>,
    /// Each session holds a receiver.
    sessions: watch::Sender<()>,
}

impl Connection {
    fn holder_of(&self, user: &str, key: &PublicKey) -> Option<Caller> {
        let is_recovery = || {
            PublicKey::read_openssh_file(&*self.ssh.recovery_key)
                .is_ok_and(|own| own.key_data() == key.key_data())
        };
        self.log_in(match user == ADMIN && is_recovery() {
            true => Credential::Folder(user.to_owned()),
            false => Credential::SshKey(
                user.to_owned(),
                PublicKey::from(key.key_data().clone()).to_openssh().ok()?,
            ),
        })
    }

    fn log_in(&self, credential: Credential) -> Option<Caller> {
        self.server.agent.snapshot().log_in(credential.into(), Some(self.peer)).ok()
    }

    fn verdict(&self, user: &str, caller: Option<Caller>) -> Auth {
        let verdict = self.opinion(user, caller.is_some());
        self.caller.send_replace(caller);
        verdict
    }

    /// A client may go on to another key, or try its password again.
    fn opinion(&self, user: &str, is_accepted: bool) -> Auth {
        if !is_accepted {
            self.server.agent.trace_stranger(
                self.peer,
                "netconf-ssh",
                format_args!("a key or a password of {user:.64?} was refused"),
            );
        }
        match is_accepted {
            true => Auth::Accept,
            false => Auth::Reject {
                proceed_with_methods: Some(self.ssh.config.methods.clone()),
                partial_success: false,
            },
        }
    }
}

impl Handler for Connection {
    type Error = russh::Error;

    async fn auth_publickey_offered(
        &mut self,
        user: &str,
        offer: PublicKeyOffer<'_>,
    ) -> Result<Auth, Self::Error> {
        Ok(self.opinion(user, self.holder_of(user, offer.public_key).is_some()))
    }

    async fn auth_publickey(
        &mut self,
        user: &str,
        key: VerifiedPublicKey<'_>,
    ) -> Result<Auth, Self::Error> {
        Ok(self.verdict(user, self.holder_of(user, key.public_key)))
    }

    async fn auth_password(&mut self, user: &str, password: &str) -> Result<Auth, Self::Error> {
        let hash = self
            .server
            .agent
            .snapshot()
            .password_hash(user)
            .filter(|_| password.len() <= MAX_PASSWORD)
            .map(str::to_owned);
        let password = password.to_owned();
        let matched = tokio::task::spawn_blocking(move || {
            hash.filter(|hash| {
                ShaCrypt::default().verify_password(password.as_bytes(), hash.as_str()).is_ok()
            })
        });
        let hash = matched.await.ok().flatten();
        Ok(self.verdict(
            user,
            hash.and_then(|hash| self.log_in(Credential::Password(user.to_owned(), hash))),
        ))
    }

    async fn channel_open_session(
        &mut self,
        channel: Channel<Msg>,
        reply: ChannelOpenHandle,
        _: &mut Session,
    ) -> Result<(), Self::Error> {
        if self.channels.len() + self.sessions.receiver_count() < MAX_CHANNELS {
            self.channels.insert(channel.id(), channel);
            reply.accept().await;
        }
        Ok(())
    }

    async fn channel_close(
        &mut self,
        channel: ChannelId,
        _: &mut Session,
    ) -> Result<(), Self::Error> {
        self.channels.remove(&channel);
        Ok(())
    }

    async fn shell_request(
        &mut self,
        channel: ChannelId,
        ssh: &mut Session,
    ) -> Result<(), Self::Error> {
        ssh.channel_failure(channel)
    }

    async fn exec_request(
        &mut self,
        channel: ChannelId,
        _: &[u8],
        ssh: &mut Session,
    ) -> Result<(), Self::Error> {
        ssh.channel_failure(channel)
    }

    async fn subsystem_request(
        &mut self,
        id: ChannelId,
        name: &str,
        ssh: &mut Session,
    ) -> Result<(), Self::Error> {
        let caller = self.caller.borrow().clone().filter(|_| name == "netconf");
        let Some((caller, channel)) =
            caller.and_then(|caller| Some((caller, self.channels.remove(&id)?)))
        else {
            return ssh.channel_failure(id);
        };
        let (server, alive) = (self.server.clone(), self.sessions.subscribe());
        tokio::spawn(async move {
            let (mut incoming, outgoing) = channel.split();
            session::run(
                server,
                caller,
                "netconf-ssh",
                Box::pin(incoming.make_reader()),
                Box::pin(outgoing.make_writer()),
            )
            .await;
            let goodbye = async {
                outgoing.exit_status(0).await?;
                outgoing.eof().await?;
                outgoing.close().await?;
                while incoming.wait().await.is_some() {}
                Ok::<_, russh::Error>(())
            };
            let _ = tokio::time::timeout(LINGER, goodbye).await;
            drop(alive);
        });
        ssh.channel_success(id)
    }
}
