//! `overpane serve`.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use overpane_agent::{Agent, Startup};
use overpane_sandbox::Loader;
use overpane_server::{Keystore, Protocol, Server};
use overpane_trace::Tracer;
use overpane_transport::Stop;
use serde::Serializer;
use tokio::net::{TcpListener, UnixListener};
use tokio::signal::unix::{SignalKind, signal};

use crate::folder::{Dataplane, Folder, Listener, Settings};

const PROTOCOLS: [(&str, Protocol); 4] = [
    ("restconf", Protocol::Restconf),
    ("netconf-ssh", Protocol::NetconfSsh),
    ("netconf-tls", Protocol::NetconfTls),
    ("insecure-http", Protocol::InsecureHttp),
];

/// Data and expressions are walked by recursion, to depths that are bounded and not small.
const THREAD_STACK: usize = 16 << 20;

/// How long a new agent waits for the last one to let go of the folder.
const TAKE_OVER: Duration = Duration::from_secs(2);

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
    /// Where the web console listens, on loopback, or `off`
    #[arg(long, value_name = "ADDR")]
    console: Option<Listener>,
    /// Where plain HTTP serves /metrics and /health, or `off`
    #[arg(long, value_name = "ADDR")]
    metrics: Option<Listener>,
    /// What plugins' routes and link settings drive
    #[arg(long)]
    dataplane: Option<Dataplane>,
    /// The least severe messages to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: tracing::Level,
    /// How to write each message
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    /// A line for people
    Text,
    /// A line of JSON
    Json,
}

pub(crate) fn log(level: tracing::Level) {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .with_max_level(level)
        .init();
}

pub(crate) fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(THREAD_STACK).build()
}

/// An agent that was just killed holds the lock a little longer, and so does a child that it was
/// starting.
fn take_over(folder: &Folder) -> Result<File> {
    let started = Instant::now();
    loop {
        if let Some(lock) = folder.lock()? {
            return Ok(lock);
        }
        ensure!(started.elapsed() < TAKE_OVER, "{} is in use by another agent", folder.0.display());
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    match arguments.log_format {
        LogFormat::Text => log(arguments.log_level),
        LogFormat::Json => tracing_subscriber::fmt()
            .json()
            .flatten_event(true)
            .log_internal_errors(false)
            .with_writer(std::io::stderr)
            .with_max_level(arguments.log_level)
            .init(),
    }
    let folder = Folder::open(&arguments.dir)?;
    let settings = folder.settings()?;
    let _lock = take_over(&folder)?;
    // Each session takes a descriptor or two, and the usual soft limit is 1,024.
    rlimit::increase_nofile_limit(1 << 16)?;
    ensure!(
        folder.store().exists(),
        "{} is missing; restore it, or make a new folder with `overpane init`",
        folder.store().display()
    );
    fs::create_dir_all(folder.0.join("run")).context("cannot make the `run` folder")?;
    withdraw(&folder);
    let agent = folder.agent(if settings.distinct_startup {
        Startup::Distinct
    } else {
        Startup::Running
    })?;
    let keystore = Arc::new(Keystore::new(&folder.0));
    keystore
        .verify(&agent.snapshot())
        .map_err(anyhow::Error::from_boxed)
        .with_context(|| format!("the keys in {} cannot be used", folder.0.display()))?;
    agent.add_service(keystore.clone());
    let runtime = runtime()?;
    let listeners = runtime.block_on(bind(arguments, &settings))?;
    let dataplane = match arguments.dataplane.unwrap_or(settings.dataplane) {
        Dataplane::Memory => overpane_dataplane::Dataplane::memory(),
        Dataplane::Linux => overpane_dataplane::Dataplane::linux(&folder.0.join("run/links.json"))
            .context("cannot use the Linux data plane")?,
    };
    let boot = agent.start()?;
    let _loader = Loader::start(
        &agent,
        folder.for_plugins(),
        dataplane,
        crate::compiler(),
        runtime.handle().clone(),
    )?;
    let served = runtime.block_on(serve(&agent, &folder, keystore, listeners, boot));
    withdraw(&folder);
    agent.clear_ephemeral();
    runtime.shutdown_timeout(Duration::from_secs(1));
    served
}

/// The listeners that are on, by the names of their settings.
async fn bind(
    arguments: &Arguments,
    settings: &Settings,
) -> Result<BTreeMap<&'static str, TcpListener>> {
    let wanted = [
        (
            "restconf",
            arguments.restconf.map(|address| Listener(Some(address))),
            Listener(Some(settings.restconf)),
        ),
        ("netconf-ssh", arguments.netconf_ssh, settings.netconf_ssh),
        ("netconf-tls", arguments.netconf_tls, settings.netconf_tls),
        ("insecure-http", arguments.insecure_http, settings.insecure_http),
        ("console", arguments.console, settings.console),
        ("metrics", arguments.metrics, settings.metrics),
    ];
    // Whoever asks for a free port is likely to be running several agents.
    let (is_any_port, mut listeners) =
        (arguments.restconf.is_some_and(|address| address.port() == 0), BTreeMap::new());
    for (name, given, Listener(set)) in wanted {
        let set =
            set.map(|address| if is_any_port { SocketAddr::new(address.ip(), 0) } else { address });
        let Some(address) = given.map_or(set, |given| given.0) else { continue };
        ensure!(
            name != "console" || address.ip().is_loopback(),
            "the console has no TLS, so it listens only on loopback; reach it through `ssh -L`"
        );
        let listener = TcpListener::bind(address).await;
        listeners.insert(
            name,
            listener.with_context(|| {
                format!("cannot listen on {address}; choose another address with --{name}")
            })?,
        );
    }
    Ok(listeners)
}

async fn serve(
    agent: &Arc<Agent>,
    folder: &Folder,
    keystore: Arc<Keystore>,
    mut listeners: BTreeMap<&str, TcpListener>,
    boot: u64,
) -> Result<()> {
    // A limit on the size of files is then one more way for a write to fail.
    let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let endpoints = listeners
        .iter()
        .map(|(name, listener)| Ok((*name, listener.local_addr()?)))
        .collect::<Result<BTreeMap<_, _>>>()?;
    let (stop, own) = (Stop::default(), (agent.clone(), keystore.clone()));
    let identity = Arc::new(move || own.1.identity(&own.0.snapshot()));
    let _tracer = Tracer::start(agent, &folder.trace(), boot, identity, stop.clone())
        .context("cannot open the `trace` folder")?;
    let server =
        Server::start(agent, keystore, &folder.0, &stop).map_err(anyhow::Error::from_boxed)?;
    overpane_ipfix::start(agent, stop.clone());
    overpane_console::start(
        agent,
        listeners.remove("console"),
        listeners.remove("metrics"),
        &stop,
    )?;
    for (name, protocol) in PROTOCOLS {
        listeners
            .remove(name)
            .map(|listener| server.listen(protocol, listener))
            .transpose()?
            .map(tokio::spawn);
    }
    let local = folder.socket(|file| {
        UnixListener::bind(file).and_then(|listener| {
            fs::set_permissions(file, Permissions::from_mode(0o600)).map(|()| listener)
        })
    });
    let local =
        tokio::spawn(server.listen_locally(local.context("cannot listen on run/restconf.sock")?));
    tokio::spawn(keep_house(agent.clone()));
    // RESTCONF comes first, for scripts that take the first address.
    let mut ready = Vec::new();
    serde_json::Serializer::new(&mut ready).collect_map(endpoints.iter().rev())?;
    // A full disk must not keep the agent from serving.
    if let Err(error) = overpane_package::write_if_changed(&folder.endpoints(), &ready) {
        tracing::error!("{error}");
    }
    endpoints
        .iter()
        .for_each(|(listener, address)| tracing::info!(listener, %address, "listening"));
    tracing::info!("RESTCONF is ready at https://{}/restconf", endpoints["restconf"]);

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("stopping");
    local.abort();
    agent.close();
    stop.give().await;
    Ok(())
}

async fn keep_house(agent: Arc<Agent>) {
    loop {
        tokio::time::sleep(STATE_INTERVAL).await;
        let agent = agent.clone();
        let _ = tokio::task::spawn_blocking(move || {
            agent.watch_state();
            crate::give_back_memory();
        })
        .await;
    }
}

/// Removes what says that the agent is ready. A file that stays is found out when it is made again.
fn withdraw(folder: &Folder) {
    let _ = (fs::remove_file(folder.endpoints()), folder.socket(|file| fs::remove_file(file)));
}
