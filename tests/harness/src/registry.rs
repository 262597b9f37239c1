//! Debian's `docker-registry`, on loopback.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use crate::eventually;

/// An OCI registry, which goes when it is dropped.
pub struct Registry {
    scratch: TempDir,
    process: Child,
    address: String,
}

impl Registry {
    /// Starts one, with these lines after the `addr` in its `http` settings.
    pub fn start(settings: &str) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let [file, log, data] =
            ["settings.yml", "log", "data"].map(|name| scratch.path().join(name));
        let storage = format!("storage:\n  filesystem:\n    rootdirectory: {}", data.display());
        fs::write(
            &file,
            format!("version: 0.1\n{storage}\nhttp:\n  addr: 127.0.0.1:0\n{settings}"),
        )
        .unwrap();
        let mut command = Command::new("docker-registry");
        command.arg("serve").arg(file).stdout(Stdio::null()).stderr(File::create(&log).unwrap());
        let process = command.spawn().expect("docker-registry is installed by `make test`");
        let mut registry = Self { scratch, process, address: String::new() };
        registry.address = eventually("the registry to listen", || {
            let log = fs::read_to_string(&log).unwrap();
            assert_eq!(registry.process.try_wait().unwrap(), None, "{log}");
            Some(log.split_once("listening on ")?.1.split_once(['"', ','])?.0.to_owned())
        });
        registry
    }

    /// Its host and port.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// The file in which it keeps the content with this SHA-256 digest.
    pub fn blob(&self, digest: &str) -> PathBuf {
        self.scratch
            .path()
            .join(format!("data/docker/registry/v2/blobs/sha256/{}/{digest}/data", &digest[..2]))
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
