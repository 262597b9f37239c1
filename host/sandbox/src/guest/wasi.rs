//! What a guest sees through WASI: its granted folders, clocks, random bytes, and standard streams
//! that go to the log. It has no environment, no arguments and no sockets.

use std::os::unix::fs::MetadataExt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll};

use tokio::io::AsyncWrite;
use tracing::Level;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::filesystem::Descriptor;
use wasmtime_wasi::{FsPerms, OpenMode, WasiCtx, WasiCtxView, WasiView};

use super::{Charter, Context};

/// Folders are read-only until the instance is `active`.
pub(super) fn context(charter: &Arc<Charter>, active: bool) -> Result<WasiCtx, String> {
    let mut wasi = WasiCtx::builder();
    wasi.allow_tcp(false).allow_udp(false).allow_ip_name_lookup(false);
    wasi.stdout(ToLog(charter.clone(), Level::INFO)).stderr(ToLog(charter.clone(), Level::WARN));
    for folder in &charter.grants.folder {
        let refuse = |why: &dyn std::fmt::Display| {
            format!("its folder {} is granted as {}, {why}", folder.name, folder.path.display())
        };
        let path = folder
            .path
            .canonicalize()
            .map_err(|error| refuse(&format_args!("which cannot be opened: {error}")))?;
        if path.starts_with(&charter.host.home) || charter.host.home.starts_with(&path) {
            return Err(refuse(&"which overlaps the agent's own folder; grant another"));
        }
        let rights = if folder.writable && active { FsPerms::ReadWrite } else { FsPerms::ReadOnly };
        wasi.preopened_dir(path, format!("/{}", folder.name), rights)
            .map_err(|error| refuse(&format_args!("which cannot be opened: {error}")))?;
    }
    Ok(wasi.build())
}

impl Context {
    /// A guest's C library opens its folders once, so the handles that it has are widened too.
    pub(crate) fn unlock_folders(&mut self) -> Result<(), String> {
        let identity = |about: std::fs::Metadata| (about.dev(), about.ino());
        let writable = self.charter.grants.folder.iter().filter(|folder| folder.writable);
        let writable: Vec<_> =
            writable.filter_map(|folder| folder.path.metadata().ok()).map(identity).collect();
        if writable.is_empty() {
            return Ok(());
        }
        for handle in self.handles.iter_mut() {
            if let Some(Descriptor::Dir(folder)) = handle.downcast_mut()
                && folder.dir.metadata().is_ok_and(|about| writable.contains(&identity(about)))
            {
                (folder.perms, folder.open_mode) =
                    (FsPerms::ReadWrite, OpenMode::READ | OpenMode::WRITE);
            }
        }
        self.wasi = context(&self.charter, true)?;
        Ok(())
    }
}

impl WasiView for Context {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi, table: &mut self.handles }
    }
}

#[derive(Clone)]
struct ToLog(Arc<Charter>, Level);

impl IsTerminal for ToLog {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for ToLog {
    fn async_stream(&self) -> Box<dyn AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }
}

impl AsyncWrite for ToLog {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut task::Context<'_>,
        bytes: &[u8],
    ) -> Poll<std::io::Result<usize>> {
        let Self(charter, level) = &*self;
        for line in String::from_utf8_lossy(bytes).lines().filter(|line| !line.trim().is_empty()) {
            charter.meter.log(&charter.name, charter.limits.log_rate, *level, line);
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut task::Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut task::Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
