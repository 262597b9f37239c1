//! What a request did, gathered as it goes, for the trace log (RFC 7922).

use std::net::SocketAddr;
use std::sync::Arc;

use jiff::Timestamp;
use overpane_data::{ArcStr, Edit, Error, Model, Node, Path};
use parking_lot::Mutex;

use crate::{Agent, Caller, Client, Datastore, Priority, SessionId};

/// How many edits and paths of a request are kept.
const FEW: usize = 16;

/// What a request has come to so far.
#[derive(Default)]
pub struct Trail {
    /// When it came.
    pub started: Timestamp,
    /// The schema of what follows.
    pub model: Option<Arc<Model>>,
    /// The datastore that it read or wrote.
    pub datastore: Option<Datastore>,
    /// Subtrees that hold all that it named.
    pub paths: Vec<Path>,
    /// Its first edits.
    pub edits: Vec<Edit>,
    /// How many it had.
    pub edit_count: usize,
    /// An operation's input.
    pub input: Option<Node>,
    /// Its output.
    pub output: Option<Node>,
    /// The datastore before and after.
    pub change: Option<[Node; 2]>,
    /// The number of its write.
    pub write_id: Option<u64>,
}

impl std::fmt::Debug for Trail {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Trail").field("started", &self.started).finish_non_exhaustive()
    }
}

/// A request that is done, or the start or the end of a session.
pub struct Trace {
    /// The client and its priority, unless it failed to log in.
    pub client: Option<(Client, Priority)>,
    /// Where it connects from.
    pub peer: Option<SocketAddr>,
    /// Its NETCONF session.
    pub session: Option<SessionId>,
    /// The protocol and the transport.
    pub protocol: &'static str,
    /// What it asked for.
    pub operation: ArcStr,
    /// On whose behalf.
    pub secondary: Option<ArcStr>,
    /// Why it failed.
    pub error: Option<Error>,
    /// When it was done.
    pub ended: Timestamp,
    /// What it did.
    pub trail: Trail,
}

impl Trace {
    /// The operation of a login.
    pub const LOGIN: &str = "CLIENT AUTHENTICATE";
    /// That of a session's end.
    pub const LOGOUT: &str = "CLIENT DISCONNECT";
}

impl Trail {
    /// Notes where a request looks.
    pub fn aim<'p>(
        &mut self,
        datastore: Option<Datastore>,
        mut paths: impl ExactSizeIterator<Item = &'p Path>,
    ) {
        self.datastore = datastore.or(self.datastore);
        if paths.len() <= FEW {
            return self.paths = paths.cloned().collect();
        }
        let mut common = paths.next().cloned().unwrap_or_default();
        for path in paths {
            let shared =
                common.iter().zip(path.iter()).take_while(|(one, other)| one == other).count();
            common.truncate(shared);
        }
        self.paths = vec![common];
    }

    pub(crate) fn ask<'e>(
        &mut self,
        datastore: Datastore,
        edits: impl ExactSizeIterator<Item = &'e Edit> + Clone,
    ) {
        self.aim(Some(datastore), edits.clone().map(|edit| &edit.path));
        (self.edit_count, self.edits) = (edits.len(), edits.take(FEW).cloned().collect());
    }

    pub(crate) fn changed(&mut self, datastore: Datastore, before: &Node, after: &Node) {
        let earlier = self.change.take().filter(|_| self.datastore == Some(datastore));
        self.change =
            Some([earlier.map_or_else(|| before.clone(), |[first, _]| first), after.clone()]);
        self.datastore = Some(datastore);
    }
}

impl Caller {
    /// Adds to the trail of its request. What was noted under another schema is dropped.
    pub fn note(&self, model: &Arc<Model>, add: impl FnOnce(&mut Trail)) {
        let Some(mut trail) = self.trail.as_ref().map(|trail| trail.lock()) else { return };
        if trail.model.as_ref().is_none_or(|known| !Arc::ptr_eq(known, model)) {
            *trail =
                Trail { started: trail.started, model: Some(model.clone()), ..Trail::default() };
        }
        add(&mut trail);
    }
}

impl Agent {
    /// Says where traces go. It must not block.
    pub fn trace_to(&self, sink: Box<dyn Fn(Trace) + Send + Sync>) {
        let _ = self.tracer.set(sink);
    }

    /// Starts the trail of a request.
    pub fn begin(&self, caller: &mut Caller) {
        caller.trail =
            Some(Arc::new(Mutex::new(Trail { started: self.now(), ..Trail::default() })));
    }

    /// Traces a caller's request.
    pub fn trace(
        &self,
        caller: &Caller,
        protocol: &'static str,
        operation: &str,
        error: Option<&Error>,
    ) {
        let mut trace = Trace {
            client: Some((caller.client, self.snapshot().clients.priority(caller.client))),
            session: caller.session,
            secondary: caller.options.secondary.clone(),
            ..self.plain_trace(caller.peer, protocol, operation, error)
        };
        caller.trail.as_ref().inspect(|trail| trace.trail = std::mem::take(&mut trail.lock()));
        self.tracer.get().inspect(|sink| sink(trace));
    }

    /// Traces a login that failed.
    pub fn trace_stranger(
        &self,
        peer: SocketAddr,
        protocol: &'static str,
        why: impl std::fmt::Display,
    ) {
        let error = Error::new(overpane_data::Tag::AccessDenied, why.to_string());
        self.tracer.get().inspect(|sink| {
            sink(self.plain_trace(Some(peer), protocol, Trace::LOGIN, Some(&error)))
        });
    }

    fn plain_trace(
        &self,
        peer: Option<SocketAddr>,
        protocol: &'static str,
        operation: &str,
        error: Option<&Error>,
    ) -> Trace {
        self.metrics.served(protocol, error.map_or("ok", |error| error.tag.name()));
        let (ended, operation, error) = (self.now(), operation.into(), error.cloned());
        Trace {
            client: None,
            peer,
            session: None,
            protocol,
            operation,
            secondary: None,
            error,
            ended,
            trail: Trail { started: ended, ..Trail::default() },
        }
    }
}
