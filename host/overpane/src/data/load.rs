//! `overpane load`.

use std::convert::Infallible;
use std::io::{IsTerminal, Read, stderr, stdin};
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hyper::Method;
use hyper::body::{Body, Bytes, Frame, SizeHint};
use overpane_data::charset;
use serde_json::Value;

use super::{Common, Datastore, Place};
use crate::folder::read;
use crate::path::Path;
use crate::remote::{Remote, json_of};

const PIECE: usize = 256 << 10;
const TICK: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The file, or - for standard input
    file: PathBuf,
    /// The node that the file holds, unless that is the datastore's top nodes
    #[arg(default_value = "/")]
    path: Path,
    /// Put it in place of all that is there
    #[arg(long)]
    replace: bool,
    /// Let --replace remove the agent's own configuration, if the file has none
    #[arg(long, requires = "replace")]
    force: bool,
    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    pub(super) common: Common,
}

/// A body that says how much of it is left.
struct Upload(Bytes, Arc<AtomicUsize>);

impl Body for Upload {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let length = self.0.len().min(PIECE);
        let piece = self.0.split_to(length);
        self.1.store(self.0.len(), Relaxed);
        Poll::Ready((length > 0).then(|| Ok(Frame::data(piece))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.0.len() as u64)
    }
}

/// A CBOR map begins with a byte that no text does.
fn encoding(bytes: &[u8]) -> &'static str {
    match (bytes.first(), bytes.iter().find(|byte| b"<{[".contains(byte))) {
        (Some(0xa0..=0xbf), _) => "cbor",
        (_, Some(b'<')) => "xml",
        _ => "json",
    }
}

/// Whether it has the module's name or its namespace.
fn configures_the_agent(bytes: &[u8]) -> bool {
    let text = charset::decode(bytes, None).unwrap_or_else(|_| String::from_utf8_lossy(bytes));
    text.contains("overpane-agent:") || text.contains("urn:overpane:agent")
}

pub(super) fn run(
    remote: &Remote,
    Arguments { file, path, replace, force, place, .. }: &Arguments,
) -> Result<Value> {
    let mut bytes = Vec::new();
    match file.as_os_str() == "-" {
        true => drop(stdin().read_to_end(&mut bytes)?),
        false => bytes = read(file)?,
    }
    let is_ephemeral = matches!(place.datastore(), Some(Datastore::Ephemeral));
    ensure!(
        !replace || *force || is_ephemeral || !path.0.is_empty() || configures_the_agent(&bytes),
        "the file has nothing of overpane-agent, so --replace would remove the agent's clients, \
         grants and revoked certificates; name the node to replace, or add --force"
    );
    let (size, media_type, url) =
        (bytes.len(), format!("application/yang-data+{}", encoding(&bytes)), place.url(path));
    let (left, started) = (Arc::new(AtomicUsize::new(size)), Instant::now());
    let sending = async {
        json_of(
            remote
                .open(
                    if *replace { Method::PUT } else { Method::PATCH },
                    &url,
                    &media_type,
                    Upload(bytes.into(), left.clone()),
                )
                .await?,
        )
        .await
    };
    let progress = async {
        loop {
            tokio::time::sleep(TICK).await;
            match left.load(Relaxed) {
                0 => eprint!(
                    "\r\x1b[KSent {:.1} MB; the agent is validating and applying it ({} s)",
                    size as f64 / 1e6,
                    started.elapsed().as_secs()
                ),
                left => eprint!(
                    "\r\x1b[KSending {:.1} MB: {}%",
                    size as f64 / 1e6,
                    100 - left * 100 / size
                ),
            }
        }
    };
    let is_watched = stderr().is_terminal();
    let reply = remote.runtime.block_on(async {
        tokio::select! {
            reply = sending => reply,
            never = progress, if is_watched => never,
        }
    });
    if is_watched {
        eprint!("\r\x1b[K");
        reply
            .iter()
            .for_each(|_| eprintln!("Loaded {} in {:.1?}", file.display(), started.elapsed()));
    }
    reply
}
