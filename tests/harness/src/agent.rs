//! The binary, and agents run from it.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::{Client, eventually};

/// The path of the binary.
#[derive(Clone, Copy)]
pub struct Overpane(pub &'static str);

/// A command that has finished.
#[derive(Debug)]
pub struct Run {
    /// Its exit code.
    pub code: Option<i32>,
    /// What it printed.
    pub out: String,
    /// What it printed as errors.
    pub err: String,
}

impl Run {
    /// Runs a command to its end.
    pub fn of(command: &mut Command) -> Self {
        let output = command.stdin(Stdio::null()).output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), out: text(&output.stdout), err: text(&output.stderr) }
    }

    /// Its output, given that it succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.out, self.err);
        self.out
    }

    /// Checks that it exited with 1 and said all of these.
    #[track_caller]
    pub fn fails_with(self, phrases: &[&str]) {
        assert_eq!(self.code, Some(1), "{}{}", self.out, self.err);
        phrases.iter().for_each(|phrase| {
            assert!(self.err.contains(phrase), "no {phrase:?} in: {}", self.err)
        });
    }
}

impl Overpane {
    /// Runs a command in a folder.
    pub fn run(self, folder: &Path, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Run {
        Run::of(Command::new(self.0).current_dir(folder).args(arguments))
    }

    /// Cargo's folder for what it builds.
    pub fn target(self) -> &'static Path {
        Path::new(self.0).ancestors().nth(2).unwrap()
    }

    /// A program that finds the binary and the Python tools, and shares compiled crates.
    fn equipped(self, program: &str, folder: &Path) -> Command {
        let ours = [
            Path::new(self.0).parent().unwrap().into(),
            crate::docs::root().join("target/venv/bin"),
        ];
        let inherited = std::env::var_os("PATH").unwrap();
        let path = std::env::join_paths(ours.into_iter().chain(std::env::split_paths(&inherited)));
        let mut command = Command::new(program);
        command
            .current_dir(folder)
            .env("PATH", path.unwrap())
            .env("CARGO_TARGET_DIR", self.target().join("plugins/build"));
        command
    }

    /// A shell in a folder, where `overpane` is the binary.
    pub fn shell(self, folder: &Path) -> Command {
        self.equipped("bash", folder)
    }

    /// Makes an agent folder with these `NAME:PRIORITY` clients. It is not started yet.
    pub fn init(self, clients: &[&str]) -> Agent {
        let scratch = tempfile::tempdir().unwrap();
        self.run(
            scratch.path(),
            ["init", "agent"]
                .into_iter()
                .chain(clients.iter().flat_map(|client| ["--client", client])),
        )
        .ok();
        // Agents share compiled code, as restarts of one would.
        let cache = Path::new(self.0).with_file_name("test-cache");
        fs::create_dir_all(&cache).unwrap();
        std::os::unix::fs::symlink(cache, scratch.path().join("agent/cache")).unwrap();
        Agent { binary: self, scratch, process: None, address: String::new() }
    }

    /// Makes an agent folder and starts it.
    pub fn start(self, clients: &[&str]) -> Agent {
        let mut agent = self.init(clients);
        agent.start();
        agent
    }
}

/// An agent folder, and the process that serves it. Both go when it is dropped.
pub struct Agent {
    binary: Overpane,
    scratch: TempDir,
    process: Option<Child>,
    address: String,
}

impl Agent {
    /// A file in the agent folder.
    pub fn file(&self, name: &str) -> PathBuf {
        self.scratch.path().join("agent").join(name)
    }

    /// A file beside the agent folder.
    pub fn outside(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Starts it on a free port, and waits until it is ready.
    pub fn start(&mut self) {
        self.start_with(&[]);
    }

    /// The same, with more flags.
    pub fn start_with(&mut self, flags: &[&str]) {
        let endpoints = self.file("run/endpoints.json");
        let _ = fs::remove_file(&endpoints);
        let log = File::options().create(true).append(true).open(self.outside("log")).unwrap();
        let mut command = Command::new(self.binary.0);
        command
            .arg("serve")
            .arg(self.file(""))
            .args(["--restconf", "127.0.0.1:0"])
            .args(flags)
            .stdin(Stdio::null())
            .stderr(log);
        let process = self.process.insert(command.spawn().unwrap());
        let ready = eventually("the agent to be ready", || {
            assert_eq!(process.try_wait().unwrap(), None, "the agent exited");
            fs::read(&endpoints).ok()
        });
        let ready: serde_json::Value = serde_json::from_slice(&ready).unwrap();
        ready["restconf"].as_str().unwrap().clone_into(&mut self.address);
    }

    /// The id of its process.
    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("the agent is running").id()
    }

    /// Asks it to stop, and checks that it does so cleanly.
    pub fn stop(&mut self) {
        Run::of(Command::new("sh").args(["-c", &format!("kill -TERM {}", self.pid())])).ok();
        let mut process = self.process.take().unwrap();
        assert!(eventually("the agent to stop", || process.try_wait().unwrap()).success());
    }

    /// Ends it with no warning.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill().and_then(|()| process.wait());
        }
    }

    /// Its resident memory, in bytes.
    pub fn memory(&self) -> u64 {
        self.kilobytes("VmRSS:") * 1024
    }

    /// The most that it has had since it started, or since this was last called.
    pub fn peak_memory(&self) -> u64 {
        let peak = self.kilobytes("VmHWM:") * 1024;
        fs::write(format!("/proc/{}/clear_refs", self.pid()), "5").unwrap();
        peak
    }

    fn kilobytes(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.trim().trim_end_matches(" kB").parse().unwrap()
    }

    /// Everything that it has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.outside("log")).unwrap_or_default()
    }

    /// Its host and port.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// A connection as one of its clients.
    pub fn client(&self, name: &str) -> Client {
        Client::new(&self.address, &self.file("pki/ca.pem"), &self.file("clients").join(name))
    }

    /// A connection as its administrator.
    pub fn admin(&self) -> Client {
        self.client("admin")
    }

    /// The peers of its open TCP connections.
    pub fn connections(&self) -> BTreeSet<String> {
        let port: u16 = self.address.rsplit(':').next().unwrap().parse().unwrap();
        let table = fs::read_to_string(format!("/proc/{}/net/tcp", self.pid())).unwrap();
        let rows = table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
        let established =
            rows.filter(|row| row[1].ends_with(&format!(":{port:04X}")) && row[3] == "01");
        established.map(|row| row[2].to_owned()).collect()
    }

    /// `overpane` beside the agent folder, with these words for arguments.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.binary.equipped(self.binary.0, self.scratch.path());
        command.env("OVERPANE_AGENT", "agent").args(arguments.split(' '));
        command
    }

    /// Runs [`command`](Self::command) to its end.
    pub fn run(&self, arguments: &str) -> Run {
        Run::of(&mut self.command(arguments))
    }

    /// Writes a file beside the agent folder, and runs `plugin install` on it.
    pub fn install(&self, file: &str, content: impl AsRef<[u8]>) -> Run {
        fs::write(self.outside(file), content).unwrap();
        self.run(&format!("plugin install {file}"))
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            eprintln!("The agent's log:\n{}", self.log());
        }
    }
}
