//! `overpane serve`.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use overpane_restconf::Credentials;
use overpane_sandbox::Loader;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use crate::folder::{Dataplane, Endpoints, Folder};
use crate::pki::{certificates, private_key};

/// Data and expressions are walked by recursion, to depths that are bounded and not small.
const THREAD_STACK: usize = 16 << 20;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The agent folder, from `overpane init`
    dir: PathBuf,
    /// Where RESTCONF listens. Port 0 picks a free port
    #[arg(long, value_name = "ADDR")]
    restconf: Option<SocketAddr>,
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
    let Dataplane::Memory = arguments.dataplane.unwrap_or(settings.dataplane);
    let credentials = Credentials::new(
        certificates(&folder.pki("agent.pem"))?,
        private_key(&folder.pki("agent-key.pem"))?,
        certificates(&folder.pki("ca.pem"))?,
    );
    let credentials = credentials
        .with_context(|| format!("the keys in {} cannot be used", folder.pki("").display()))?;

    // Opening the store also locks the folder, so nothing in it is touched before.
    ensure!(
        folder.store().exists(),
        "{} is missing; restore it, or make a new folder with `overpane init`",
        folder.store().display()
    );
    let agent = folder.agent()?;
    withdraw(&folder)?;
    let runtime = runtime()?;
    let address = arguments.restconf.unwrap_or(settings.restconf);
    let listener = runtime.block_on(TcpListener::bind(address));
    let listener = listener.with_context(|| {
        format!("cannot listen on {address}; choose another address with --restconf")
    })?;
    let _loader =
        Loader::start(&agent, folder.for_plugins(), crate::compiler(), runtime.handle().clone())?;

    let served = runtime.block_on(async {
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let endpoints = Endpoints { restconf: listener.local_addr()? };
        overpane_package::write_if_changed(&folder.endpoints(), &serde_json::to_vec(&endpoints)?)?;
        tracing::info!("RESTCONF is ready at https://{}/restconf", endpoints.restconf);
        let stop = async {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            tracing::info!("stopping");
        };
        overpane_restconf::serve(agent.clone(), listener, credentials, stop).await;
        withdraw(&folder)
    });
    runtime.shutdown_timeout(Duration::from_secs(1));
    served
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
