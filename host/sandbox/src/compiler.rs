//! Compiles YANG in a child process, because it is untrusted input to C code.

use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use overpane_data::Model;
use overpane_schema::{Error, ModuleSet, NodeId, Schema};
use rlimit::Resource;
use wait_timeout::ChildExt;

const DEADLINE: Duration = Duration::from_secs(20);
const MAX_MEMORY: u64 = 1 << 30;
const MAX_OUTPUT: u64 = 256 << 20;
/// Walks of the schema and of its data recurse.
const MAX_DEPTH: usize = 96;

/// A command that calls [`serve_compilation`].
#[derive(Debug, Clone)]
pub struct Compiler {
    /// The program.
    pub program: PathBuf,
    /// Its one argument.
    pub argument: &'static str,
}

impl Compiler {
    /// Compiles a set of modules.
    pub fn compile(&self, set: &ModuleSet) -> Result<Arc<Model>, Error> {
        let output =
            self.run(set).map_err(|error| Error::new(format!("the YANG compiler {error}")))?;
        let schema: Result<Schema, Error> = serde_json::from_slice(&output).map_err(|error| {
            Error::new(format!("the YANG compiler gave an unusable schema: {error}"))
        })?;
        Model::new(Arc::new(schema?)).map(Arc::new).map_err(|error| Error::new(error.to_string()))
    }

    fn run(&self, set: &ModuleSet) -> io::Result<Vec<u8>> {
        let input = serde_json::to_vec(set)?;
        let mut command = Command::new(&self.program);
        command
            .arg(self.argument)
            .env_clear()
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let mut child =
            command.spawn().map_err(|error| io::Error::other(format!("did not start: {error}")))?;
        let pipes = child.stdin.take().zip(child.stdout.take());
        let (mut stdin, stdout) = pipes.ok_or_else(|| io::Error::other("has no pipes"))?;
        let exchange = std::thread::spawn(move || {
            let mut output = Vec::new();
            stdin.write_all(&input)?;
            drop(stdin);
            stdout.take(MAX_OUTPUT).read_to_end(&mut output).map(|_| output)
        });
        match child.wait_timeout(DEADLINE)? {
            Some(status) if status.success() => {
                exchange.join().map_err(|_| io::Error::other("could not be read"))?
            }
            Some(status) => Err(io::Error::other(format!(
                "was stopped ({status}); it may use {} MiB, and the modules may expand to no more",
                MAX_MEMORY >> 20
            ))),
            None => {
                child.kill()?;
                child.wait()?;
                Err(io::Error::other(format!("took more than {} seconds", DEADLINE.as_secs())))
            }
        }
    }
}

/// The address space that the allocator has set aside already, which counts toward the limit.
fn reserved() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let line = status.lines().find_map(|line| line.strip_prefix("VmData:")).unwrap_or_default();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap_or(0) << 10
}

/// The child's side: limits this process, reads a module set, and writes the schema or the error.
pub fn serve_compilation() -> io::Result<()> {
    for (resource, limit) in [
        (Resource::DATA, reserved() + MAX_MEMORY),
        (Resource::CPU, DEADLINE.as_secs() + 1),
        (Resource::CORE, 0),
    ] {
        let limit = limit.min(resource.get_hard()?);
        resource.set(limit, limit)?;
    }
    let set: ModuleSet = serde_json::from_str(&io::read_to_string(io::stdin())?)?;
    let result = overpane_schema::compile(&set).and_then(|schema| {
        let depth = |id: NodeId| {
            std::iter::successors(Some(id), |&id| Some(schema[id].parent))
                .take_while(|&id| id != NodeId::ROOT)
                .count()
        };
        let deep = schema.nodes().find(|&(id, _)| depth(id) > MAX_DEPTH).map(|(_, node)| node.name);
        deep.map_or(Ok(()), |name| {
            Err(Error::new(format!("{name} lies more than {MAX_DEPTH} nodes deep")))
        })?;
        Ok(schema)
    });
    io::stdout().write_all(&serde_json::to_vec(&result)?)
}
