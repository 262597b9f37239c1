//! `overpane serve`.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use overpane_agent::{Service, Snapshot, Startup};
use overpane_netconf::Ssh;
use overpane_sandbox::Loader;
use overpane_trace::Tracer;
use overpane_transport::{Stop, Tls, listen};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use crate::folder::{Dataplane, Endpoints, Folder, Listener};
use crate::pki::{certificates, private_key, ssh_key};

/// Data and expressions are walked by recursion, to depths that are bounded and not small.
const THREAD_STACK: usize = 16 << 20;

/// How often the constraints that look at state are checked.
const STATE_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The agent folder, from `overpane init`
    dir: PathBuf,
    /// Where RESTCONF listens. Port 0 picks a free port, for NETCONF too unless it is given one
    #[arg(long, value_name = "ADDR")]
    restconf: Option<SocketAddr>,
    /// Where NETCONF over SSH listens, or `off`
    #[arg(long, value_name = "ADDR")]
    netconf_ssh: Option<Listener>,
    /// Where NETCONF over TLS listens, or `off`
    #[arg(long, value_name = "ADDR")]
    netconf_tls: Option<Listener>,
    /// Where plain HTTP serves what is marked non-secure-ok, or `off`
    #[arg(long, value_name = "ADDR")]
    insecure_http: Option<Listener>,
    /// What plugins' routes and link settings drive
    #[arg(long)]
    dataplane: Option<Dataplane>,
    /// The least severe messages to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: tracing::Level,
}

pub(crate) fn log(level: tracing::Level) {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_max_level(level)
        .init();
}

pub(crate) fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(THREAD_STACK).build()
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    log(arguments.log_level);
    let folder = Folder::open(&arguments.dir)?;
    let settings = folder.settings()?;
    let tls = Tls::new(
        certificates(&folder.pki("agent.pem"))?,
        private_key(&folder.pki("agent-key.pem"))?,
        &certificates(&folder.pki("ca.pem"))?,
    );
    let tls =
        tls.with_context(|| format!("the keys in {} cannot be used", folder.pki("").display()))?;
    let ssh = Ssh::new(
        ssh_key(&folder.pki("ssh_host_key"))?,
        folder.client(overpane_agent::ADMIN, "ssh_key.pub"),
    );

    let _lock = folder
        .lock()?
        .with_context(|| format!("{} is in use by another agent", folder.0.display()))?;
    // Each session takes a descriptor or two, and the usual soft limit is 1,024.
    rlimit::increase_nofile_limit(1 << 16)?;
    ensure!(
        folder.store().exists(),
        "{} is missing; restore it, or make a new folder with `overpane init`",
        folder.store().display()
    );
    let agent = folder.agent(if settings.distinct_startup {
        Startup::Distinct
    } else {
        Startup::Running
    })?;
    withdraw(&folder)?;
    let dataplane = match arguments.dataplane.unwrap_or(settings.dataplane) {
        Dataplane::Memory => overpane_dataplane::Dataplane::memory(),
        Dataplane::Linux => overpane_dataplane::Dataplane::linux(&folder.0.join("run/links.json"))
            .context("cannot use the Linux data plane")?,
    };
    let runtime = runtime()?;
    let bind = |flag: &str, address: SocketAddr| {
        let listener = runtime.block_on(TcpListener::bind(address));
        listener.with_context(|| {
            format!("cannot listen on {address}; choose another address with --{flag}")
        })
    };
    let https = bind("restconf", arguments.restconf.unwrap_or(settings.restconf))?;
    // Whoever asks for a free port is likely to be running several agents.
    let is_any_port = arguments.restconf.is_some_and(|address| address.port() == 0);
    let optional = |flag, given: Option<Listener>, set: Listener| {
        let set = set
            .0
            .map(|address| if is_any_port { SocketAddr::new(address.ip(), 0) } else { address });
        given.map_or(set, |given| given.0).map(|address| bind(flag, address)).transpose()
    };
    let over_ssh = optional("netconf-ssh", arguments.netconf_ssh, settings.netconf_ssh)?;
    let over_tls = optional("netconf-tls", arguments.netconf_tls, settings.netconf_tls)?;
    let http = optional("insecure-http", arguments.insecure_http, settings.insecure_http)?;
    let boot = agent.start()?;
    let _loader = Loader::start(
        &agent,
        folder.for_plugins(),
        dataplane,
        crate::compiler(),
        runtime.handle().clone(),
    )?;

    let served = runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let address = |listener: &Option<TcpListener>| {
            listener.as_ref().map(TcpListener::local_addr).transpose()
        };
        let endpoints = Endpoints {
            restconf: https.local_addr()?,
            netconf_ssh: address(&over_ssh)?,
            netconf_tls: address(&over_tls)?,
            insecure_http: address(&http)?,
        };
        let stop = Stop::default();
        let _tracer = Tracer::start(&agent, &folder.trace(), boot, &tls, stop.clone())
            .context("cannot open the `trace` folder")?;
        let restconf = overpane_restconf::Server::new(agent.clone(), &tls, stop.clone());
        let netconf =
            overpane_netconf::Server::start(agent.clone(), &folder.0.join("files"), stop.clone())
                .context("cannot open the `files` folder")?;
        if let Some(listener) = http {
            tracing::warn!(
                "plain HTTP serves what is marked non-secure-ok at {}",
                listener.local_addr()?
            );
            let restconf = restconf.clone();
            tokio::spawn(listen(listener, stop.clone(), move |socket, peer| {
                restconf.clone().serve_insecure(socket, peer)
            }));
        }
        tokio::spawn(listen(https, stop.clone(), move |socket, peer| {
            restconf.clone().serve(socket, peer)
        }));
        if let Some(listener) = over_ssh {
            tracing::info!("NETCONF over SSH is ready at {}", listener.local_addr()?);
            let netconf = netconf.clone();
            tokio::spawn(listen(listener, stop.clone(), move |socket, peer| {
                netconf.clone().serve_ssh(ssh.clone(), socket, peer)
            }));
        }
        if let Some(listener) = over_tls {
            tracing::info!("NETCONF over TLS is ready at {}", listener.local_addr()?);
            tokio::spawn(listen(listener, stop.clone(), move |socket, peer| {
                netconf.clone().serve_tls(tls.clone(), socket, peer)
            }));
        }
        agent.add_service(Arc::new(endpoints));
        let watched = agent.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(STATE_INTERVAL).await;
                let agent = watched.clone();
                let _ = tokio::task::spawn_blocking(move || {
                    agent.watch_state();
                    crate::give_back_memory();
                })
                .await;
            }
        });
        overpane_package::write_if_changed(&folder.endpoints(), &serde_json::to_vec(&endpoints)?)?;
        tracing::info!("RESTCONF is ready at https://{}/restconf", endpoints.restconf);

        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("stopping");
        agent.close();
        stop.give().await;
        withdraw(&folder)
    });
    agent.clear_ephemeral();
    runtime.shutdown_timeout(Duration::from_secs(1));
    served
}

impl Service for Endpoints {
    fn serves(&self) -> &[&'static str] {
        &["/ietf-yang-library:yang-library/overpane-agent:i2rs"]
    }

    fn state(&self, _: &Snapshot, _: &overpane_data::Path) -> Value {
        let all = [
            ("restconf", "tls", Some(self.restconf)),
            ("restconf", "tcp", self.insecure_http),
            ("netconf", "ssh", self.netconf_ssh),
            ("netconf", "tls", self.netconf_tls),
        ];
        let open = all.into_iter().filter_map(|(protocol, transport, address)| {
            let encodings = if protocol == "restconf" { &["json", "xml"][..] } else { &["xml"] };
            Some(json!({"protocol": protocol, "transport": transport, "port": address?.port(), "encoding": encodings}))
        });
        json!({"ietf-yang-library:yang-library": {"overpane-agent:i2rs": {"endpoint": open.collect::<Value>()}}})
    }
}

/// Removes the file that says that the agent is ready.
fn withdraw(folder: &Folder) -> Result<()> {
    match std::fs::remove_file(folder.endpoints()) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            Err(error).with_context(|| folder.endpoints().display().to_string())
        }
        _ => Ok(()),
    }
}
