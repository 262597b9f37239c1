//! The `overpane` command: it parses arguments and wires the other crates together.

mod backup;
mod client;
mod data;
mod exit;
mod folder;
mod init;
mod path;
mod pki;
mod plugin;
mod remote;
mod rotate;
mod serve;
mod trace;
mod validate;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use overpane_sandbox::Compiler;

use crate::exit::Exit;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The allocator would otherwise keep what a large write has freed until it is next busy.
#[allow(unsafe_code)]
fn give_back_memory() {
    // SAFETY: it takes no pointer, and any thread may call it at any time.
    unsafe { libmimalloc_sys::mi_collect(false) }
}

/// A NETCONF and RESTCONF agent with the I2RS ephemeral datastore and sandboxed WebAssembly handlers.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make an agent folder: keys, clients, settings and the bundled plugins
    Init(init::Arguments),
    /// Run the agent
    Serve(serve::Arguments),
    #[command(flatten)]
    Data(data::Command),
    /// Check YANG modules and configuration, and print the configuration in canonical form
    Validate(validate::Arguments),
    /// Show who did what, from the trace log
    Trace(trace::Arguments),
    /// Write an agent's configuration, keys and plugins to one file, while it serves or not
    Backup(backup::Backup),
    /// Make an agent folder from a backup
    Restore(backup::Restore),
    /// Give a running agent a new certificate or SSH host key
    Rotate(rotate::Arguments),
    /// Add and remove the clients of a running agent
    #[command(subcommand)]
    Client(client::Command),
    /// Write, package and install plugins
    #[command(subcommand)]
    Plugin(plugin::Command),
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the man page, or write one for each command
    Man {
        /// The folder to write them to
        dir: Option<PathBuf>,
    },
    #[command(hide = true)]
    CompileYang,
}

/// This same program, even if its file has been replaced since it started.
fn compiler() -> Compiler {
    Compiler { program: "/proc/self/exe".into(), argument: "compile-yang" }
}

fn run(command: Command) -> anyhow::Result<Exit> {
    let mut script = Vec::new();
    match command {
        Command::Init(arguments) => init::run(&arguments)?,
        Command::Serve(arguments) => serve::run(&arguments)?,
        Command::Data(command) => return data::run(&command),
        Command::Validate(arguments) => validate::run(&arguments)?,
        Command::Trace(arguments) => trace::run(&arguments)?,
        Command::Backup(arguments) => backup::back_up(&arguments)?,
        Command::Restore(arguments) => backup::restore(&arguments)?,
        Command::Rotate(arguments) => rotate::run(&arguments)?,
        Command::Client(command) => client::run(command)?,
        Command::Plugin(command) => plugin::run(command)?,
        Command::Completions { shell } => {
            clap_complete::generate(shell, &mut Arguments::command(), "overpane", &mut script)
        }
        Command::Man { dir: None } => {
            clap_mangen::Man::new(Arguments::command()).render(&mut script)?
        }
        Command::Man { dir: Some(dir) } => std::fs::create_dir_all(&dir)
            .and_then(|()| clap_mangen::generate_to(Arguments::command(), &dir))?,
        Command::CompileYang => overpane_sandbox::serve_compilation()?,
    }
    std::io::stdout().write_all(&script)?;
    Ok(Exit::Done)
}

fn main() -> ExitCode {
    match run(Arguments::parse().command) {
        Ok(exit) => exit.into(),
        // Whoever was reading the output has seen enough.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            Exit::of(&error).into()
        }
    }
}
