//! One session, over any transport.

use std::sync::Arc;
use std::time::Duration;

use overpane_agent::{Caller, Feed, Seat};
use overpane_data::{Error, Tag};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, sleep_until, timeout};

use crate::framing::{Framer, Framing, Garbled};
use crate::monitoring::{Counter, Ending, Record};
use crate::reply::Outlet;
use crate::{Server, hello, operations};

const MAX_HELLO: usize = 1 << 20;
/// How many bytes of requests are read ahead. A client that sends many before it reads any reply
/// would otherwise wait for the agent while the agent waits for it.
const READ_AHEAD: usize = 64 << 20;
/// How long a client may leave a piece of a reply unread.
const STALL_TIME: Duration = Duration::from_secs(60);

/// How long the last notifications get when the agent stops.
const FAREWELL: Duration = Duration::from_secs(1);

type Request = (Result<Vec<u8>, Error>, OwnedSemaphorePermit);

struct Session<W> {
    server: Arc<Server>,
    record: Arc<Record>,
    writer: W,
    feed: Feed,
    seat: Seat,
    framing: Framing,
}

pub(crate) async fn run(
    server: Arc<Server>,
    mut caller: Caller,
    transport: &'static str,
    reader: impl AsyncRead + Unpin,
    mut writer: impl AsyncWrite + Unpin,
) {
    let seat = match server.agent.seat(&caller, transport) {
        Ok(seat) => seat,
        Err(error) => {
            server.agent.trace(&caller, transport, overpane_agent::Trace::LOGIN, Some(&error));
            // NETCONF has no refusal before the hello, but a person may read this.
            return drop(
                timeout(FAREWELL, writer.write_all(format!("{}\n", error.message).as_bytes()))
                    .await,
            );
        }
    };
    let feed = Feed::default();
    caller.outbox = Some(feed.outbox().clone());
    let record = server.open(caller, transport);
    let Err(ending) = Session {
        server: server.clone(),
        record: record.clone(),
        writer,
        feed,
        seat,
        framing: Framing::EndMark,
    }
    .converse(reader)
    .await;
    // A session that was killed may have taken a lock since.
    let _ = tokio::task::spawn_blocking(move || {
        if !server.end(record.id, ending) {
            server.release(&record)
        }
    })
    .await;
}

/// The next message, or none when no more can come.
async fn receive(
    reader: &mut (impl AsyncRead + Unpin),
    framer: &mut Framer,
) -> Option<Result<Vec<u8>, Garbled>> {
    loop {
        if let Some(message) = framer.message().transpose() {
            return Some(message);
        }
        reader.read_buf(framer.room()).await.ok().filter(|&count| count > 0)?;
    }
}

impl<W: AsyncWrite + Unpin> Session<W> {
    async fn send(&mut self, bytes: &[u8]) -> Result<(), Ending> {
        let write = async {
            self.writer.write_all(bytes).await?;
            self.writer.flush().await
        };
        timeout(STALL_TIME, write).await.map_err(|_| Ending::Timeout)?.map_err(|_| Ending::Dropped)
    }

    async fn converse(
        mut self,
        mut reader: impl AsyncRead + Unpin,
    ) -> Result<std::convert::Infallible, Ending> {
        let (mut greeting, mut framer) = (Vec::new(), Framer::new(MAX_HELLO));
        self.framing.wrap(
            hello::ours(&self.server.agent.snapshot(), self.record.id).as_bytes(),
            true,
            &mut greeting,
        );
        self.send(&greeting).await?;
        let limits = self.server.agent.limits();
        let theirs = timeout(limits.handshake_time, receive(&mut reader, &mut framer))
            .await
            .map_err(|_| Ending::Timeout)?;
        self.framing = hello::theirs(
            &theirs.ok_or(Ending::Dropped)?.map_err(|_| Ending::BadHello)?,
        )
        .map_err(|error| {
            tracing::warn!("session {} was closed: {:?}", self.record.id, error.message);
            Ending::BadHello
        })?;
        (framer.framing, framer.limit) = (self.framing, limits.message_size);

        let (queue, requests) = mpsc::unbounded_channel();
        let reading = async move {
            let room = Arc::new(Semaphore::new(READ_AHEAD));
            while let Some(message) = receive(&mut reader, &mut framer).await {
                let (size, is_last) = (
                    message.as_ref().map_or(0, Vec::len).clamp(256, READ_AHEAD) as u32,
                    message.is_err(),
                );
                let message = message.map_err(|why| match why {
                    Garbled::TooLong => limits.too_big(),
                    Garbled::BadHeader => Error::new(
                        Tag::MalformedMessage,
                        "a chunk header is not as RFC 6242, 4.2 has it",
                    ),
                });
                let _ = room
                    .clone()
                    .acquire_many_owned(size)
                    .await
                    .map(|permit| queue.send((message, permit)));
                if is_last {
                    break;
                }
            }
            // What has come is still answered.
            drop(queue);
            std::future::pending().await
        };
        tokio::select! {
            never = reading => never,
            ending = self.answer_all(requests) => ending,
        }
    }

    async fn answer_all(
        &mut self,
        mut requests: mpsc::UnboundedReceiver<Request>,
    ) -> Result<std::convert::Infallible, Ending> {
        let server = self.server.clone();
        let (mut commits, mut ending) =
            (server.agent.local_commits(), self.record.ending.subscribe());
        let (mut has_answered, mut last_request) = (false, Instant::now());
        loop {
            ending.borrow_and_update().map_or(Ok(()), Err)?;
            if !server.agent.snapshot().admits(&self.record.caller) {
                return Err(Ending::Other);
            }
            tokio::select! {
                biased;
                () = server.stop.given() => {
                    let _ = timeout(FAREWELL, self.notify_of_the_rest()).await;
                    return Err(Ending::Other);
                }
                _ = ending.changed() => {}
                _ = commits.changed() => {}
                // Requests and notifications take turns.
                request = requests.recv(), if !has_answered || self.feed.is_idle() => {
                    self.answer(request.ok_or(Ending::Dropped)?).await?;
                    (has_answered, last_request) = (true, Instant::now());
                }
                () = sleep_until(last_request + server.agent.limits().idle_time) => match server.agent.is_subscribed(self.record.id) {
                    true => last_request = Instant::now(),
                    false => return Err(Ending::Timeout),
                },
                Some(messages) = self.feed.next() => {
                    has_answered = false;
                    // A subscriber may read as slowly as it likes, but must not outlast its session.
                    let (caller, mut killed) = (self.record.caller.clone(), ending.clone());
                    let revoked = async { while server.agent.snapshot().admits(&caller) && commits.changed().await.is_ok() {} };
                    tokio::select! {
                        sent = self.notify(&messages) => sent?,
                        _ = killed.changed() => {}
                        () = revoked => {}
                        () = async { server.stop.given().await; tokio::time::sleep(FAREWELL).await } => return Err(Ending::Other),
                    }
                }
            }
        }
    }

    async fn notify(&mut self, messages: &[Arc<str>]) -> Result<(), Ending> {
        let mut bytes = Vec::new();
        for message in messages {
            self.framing.wrap(message.as_bytes(), true, &mut bytes);
            self.server.sessions.count(&self.record, Counter::Notifications);
        }
        self.writer.write_all(&bytes).await.map_err(|_| Ending::Dropped)?;
        self.writer.flush().await.map_err(|_| Ending::Dropped)
    }

    async fn notify_of_the_rest(&mut self) {
        while !self.feed.is_idle()
            && let Some(messages) = self.feed.next().await
            && self.notify(&messages).await.is_ok()
        {}
    }

    async fn answer(&mut self, request: Request) -> Result<(), Ending> {
        let (sender, mut pieces) = mpsc::channel(4);
        let (server, record, outlet) =
            (self.server.clone(), self.record.clone(), Outlet::new(self.framing, sender));
        let turn = self.seat.turn().await;
        let work = tokio::task::spawn_blocking(move || {
            let ((message, _room), _turn) = (request, turn);
            operations::answer(&server, &record, message.as_deref(), outlet);
        });
        let (mut sent, mut is_answered) = (Ok(()), false);
        while let (Ok(()), Some(piece)) = (sent, pieces.recv().await) {
            (sent, is_answered) = (self.send(&piece).await, self.framing.ends(&piece));
        }
        drop(pieces);
        // Once it has answered, an operation has nothing left to do but apply a write.
        match (sent, is_answered) {
            (Ok(()), true) => Ok(()),
            _ => work.await.map_err(|_| Ending::Other).and(sent),
        }
    }
}
