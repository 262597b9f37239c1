//! `overpane plugin`: the author's commands and the operator's.

mod author;
mod dev;
mod grant;
mod inspect;
mod operator;
mod registry;
mod scaffold;
mod scenario;

use std::path::PathBuf;

use anyhow::Result;

use crate::remote::Which;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Make a project for a YANG module
    New(scaffold::Arguments),
    /// Compile a project, and write DIR/dist/NAME.wasm
    Build {
        /// The project
        #[arg(default_value = ".")]
        dir: PathBuf,
    },
    /// Write the Rust types of a project's YANG to src/model.rs, as `build` does
    Generate {
        /// The project
        #[arg(default_value = ".")]
        dir: PathBuf,
    },
    /// Put a project's manifest and YANG into a component from any toolchain
    Pack {
        /// The project
        dir: PathBuf,
        /// The component
        #[arg(long, value_name = "FILE")]
        component: PathBuf,
    },
    /// Show a plugin's modules, what it asks for and who signed it
    Inspect {
        /// A .wasm file
        file: PathBuf,
    },
    /// Run scenarios through the sandbox, with no server
    Test(scenario::Arguments),
    /// Build a project and install it in a running agent, and again at each save
    Dev {
        /// The project
        #[arg(default_value = ".")]
        dir: PathBuf,
        #[command(flatten)]
        which: Which,
    },
    /// Sign a plugin, in place
    Sign {
        /// A .wasm file
        file: PathBuf,
        /// An Ed25519 private key from ssh-keygen
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
    },
    /// Send a plugin to an OCI registry
    Push {
        /// A .wasm file
        file: PathBuf,
        #[command(flatten)]
        location: registry::Location,
    },
    /// Fetch a plugin from an OCI registry
    Pull {
        #[command(flatten)]
        location: registry::Location,
        /// Where to write it. By default, NAME.wasm
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Have a running agent trust a signing key
    Trust {
        /// An OpenSSH .pub file
        key: PathBuf,
        /// A label for the key. By default, the file's name
        #[arg(long)]
        name: Option<String>,
        /// From now on, refuse plugins that no trusted key signed
        #[arg(long)]
        require: bool,
        #[command(flatten)]
        which: Which,
    },
    /// Load or upgrade a plugin or a bare YANG module in a running agent
    Install {
        /// A .wasm or .yang file
        file: PathBuf,
        #[command(flatten)]
        which: Which,
    },
    /// Show what a running agent has loaded, and what failed to load
    List {
        /// Print JSON, with grants and counters
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        which: Which,
    },
    /// Go back to the version that served before
    Rollback(Named),
    /// Give a plugin a fresh instance, which also ends a quarantine
    Reload(Named),
    /// Unload a plugin, and delete its file
    Remove {
        #[command(flatten)]
        named: Named,
        /// Go ahead if it has data or dependants, and delete those too
        #[arg(long)]
        force: bool,
    },
    /// Give a plugin a capability
    Grant(grant::Arguments),
    /// Take a capability back. A plugin that needs it stops
    Revoke(grant::Arguments),
}

#[derive(clap::Args)]
pub(crate) struct Named {
    /// The plugin
    name: String,
    #[command(flatten)]
    which: Which,
}

pub(crate) fn run(command: Command) -> Result<()> {
    match command {
        Command::New(arguments) => scaffold::new(&arguments),
        Command::Build { dir } => author::build(&dir).map(drop),
        Command::Generate { dir } => author::generate(&dir),
        Command::Pack { dir, component } => author::pack(&dir, &component),
        Command::Inspect { file } => inspect::run(&file),
        Command::Test(arguments) => scenario::run(&arguments),
        Command::Dev { dir, which } => dev::run(&dir, &which),
        Command::Sign { file, key } => author::sign(&file, &key),
        Command::Push { file, location } => registry::push(&file, &location),
        Command::Pull { location, output } => registry::pull(&location, output),
        Command::Trust { key, name, require, which } => {
            operator::trust(&which.connect()?, &key, name, require)
        }
        Command::Install { file, which } => {
            operator::install(&which.connect()?, &crate::folder::read(&file)?)
        }
        Command::List { json, which } => operator::list(&which.connect()?, json),
        Command::Rollback(Named { name, which }) => operator::roll_back(&which.connect()?, &name),
        Command::Reload(Named { name, which }) => operator::reload(&which.connect()?, &name),
        Command::Remove { named: Named { name, which }, force } => {
            operator::remove(&which.connect()?, &name, force)
        }
        Command::Grant(arguments) => grant::grant(&arguments),
        Command::Revoke(arguments) => grant::revoke(&arguments),
    }
}
