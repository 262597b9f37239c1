//! Exports numeric state to IPFIX collectors (RFC 7011). It only reads, so no collector can delay a
//! write.
//!
//! It depends on `overpane-agent` and `overpane-transport`.

mod template;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use overpane_agent::Agent;
use overpane_transport::{ANSWER_TIME, Broken, Peer, Stop, supervise};
use serde::Deserialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

use template::Template;

const VERSION: u16 = 10;
const TEMPLATE_SET: u16 = 2;
/// The header of a message, and that of its one set.
const HEADERS: usize = 16 + 4;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Collector {
    host: String,
    port: u16,
    transport: String,
    interval: u64,
    retry_interval: u64,
    template_refresh: u64,
    message_size: usize,
    observation_domain: u32,
    interface_counters: bool,
    #[serde(default)]
    template: Vec<Template>,
}

enum Link {
    Udp(UdpSocket),
    Tcp(TcpStream),
}

struct Session<'s> {
    collector: &'s Collector,
    peer: &'s Peer,
    link: Link,
    /// How many data records it has carried.
    sequence: u32,
}

/// Follows the collectors in `running`. It must be called within a runtime.
pub fn start(agent: &Arc<Agent>, stop: Stop) {
    supervise(
        agent,
        "/overpane-agent:ipfix/collector",
        stop,
        |peer, mut collector: Collector| async move {
            let interfaces = serde_json::from_str(include_str!("interfaces.json")).ok();
            collector.template.extend(interfaces.filter(|_| collector.interface_counters));
            let least = if collector.transport == "tcp" { collector.retry_interval } else { 0 };
            peer.persist_every(Duration::from_secs(least), || collector.export(&peer)).await
        },
    );
}

impl Collector {
    async fn export(&self, peer: &Peer) -> Result<(), Broken> {
        let link = match self.transport.as_str() {
            "tcp" => Link::Tcp(Peer::dial(&self.host, self.port).await?),
            _ => Link::Udp(Peer::aim(&self.host, self.port).await?),
        };
        let (mut session, mut defined) =
            (Session { collector: self, peer, link, sequence: 0 }, None::<Instant>);
        let mut ticks = tokio::time::interval(Duration::from_secs(self.interval));
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Skip);
        peer.connected();
        loop {
            match &mut session.link {
                Link::Udp(_) => drop(ticks.tick().await),
                Link::Tcp(stream) => tokio::select! {
                    _ = ticks.tick() => {}
                    _ = stream.read_u8() => return Err("the collector closed the connection".into()),
                },
            }
            if defined.is_none_or(|time| {
                matches!(session.link, Link::Udp(_))
                    && time.elapsed().as_secs() >= self.template_refresh
            }) {
                session
                    .send(TEMPLATE_SET, self.template.iter().map(Template::definition).collect())
                    .await?;
                defined = Some(Instant::now());
            }
            for template in &self.template {
                match tokio::task::block_in_place(|| template.records(&peer.agent)) {
                    Ok(records) => {
                        let (count, fits) = (records.len(), |record: &Vec<u8>| {
                            HEADERS + record.len() <= self.message_size
                        });
                        let whole: Vec<_> = records.into_iter().flatten().filter(fits).collect();
                        peer.dropped.fetch_add((count - whole.len()) as u64, Relaxed);
                        session.send(template.id, whole).await?;
                    }
                    Err(error) => peer.failed(&error.message),
                }
            }
        }
    }
}

impl Session<'_> {
    async fn send(&mut self, set: u16, records: Vec<Vec<u8>>) -> Result<(), Broken> {
        let mut records = records.into_iter().peekable();
        while let Some(mut body) = records.next() {
            let mut count = 1;
            while let Some(record) = records.next_if(|record| {
                HEADERS + body.len() + record.len() <= self.collector.message_size
            }) {
                body.extend(record);
                count += 1;
            }
            let lengths = |first: u16, headers: usize| {
                [first, (headers + body.len()) as u16].map(u16::to_be_bytes).concat()
            };
            let middle = [
                self.peer.agent.now().as_second() as u32,
                self.sequence,
                self.collector.observation_domain,
            ]
            .map(u32::to_be_bytes);
            let message =
                [&lengths(VERSION, HEADERS)[..], middle.as_flattened(), &lengths(set, 4), &body]
                    .concat();
            match &mut self.link {
                Link::Udp(socket) => drop(socket.send(&message).await?),
                Link::Tcp(stream) => tokio::time::timeout(ANSWER_TIME, stream.write_all(&message))
                    .await
                    .map_err(|_| "the collector has stopped reading")??,
            }
            if set != TEMPLATE_SET {
                self.sequence = self.sequence.wrapping_add(count);
                self.peer.sent.fetch_add(count.into(), Relaxed);
            }
        }
        Ok(())
    }
}
