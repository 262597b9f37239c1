//! The imports that every plugin has: the log, clocks, timers, its data and its notifications.

use std::sync::LazyLock;
use std::time::{Duration, Instant, UNIX_EPOCH};

use overpane_agent::{Layout, Views};
use overpane_data::codec::{Content, Encoder, Format, decode_at};
use overpane_data::{Error, Node, Path};
use overpane_schema::{Kind, NodeId};
use tracing::Level;

use super::{Charter, Context, Reach, over_limit, require};
use crate::wire::{self, host, ip, types};

const MAX_TIMERS: usize = 1024;
const MAX_ENTRIES: u32 = 10_000;
const MAX_NOTIFICATION: usize = 1 << 20;

impl Charter {
    /// Whether a node is the plugin's to serve.
    pub(crate) fn handles(&self, layout: &Layout, id: NodeId) -> bool {
        layout.handler(id).is_some_and(|handler| self.name == handler.name())
    }

    fn may_read(&self, views: &Views, id: NodeId) -> bool {
        let model = views.model();
        self.handles(&views.layout, id)
            || self.grants.read.iter().any(|name| model[model[id].module].name == *name)
    }

    /// A node as a change has it, less what the plugin may not read.
    pub(crate) fn json(&self, views: &Views, node: &Node) -> String {
        let is_foreign = |id| views.model().changes_module(id) && !self.may_read(views, id);
        let omit = |inner: &Node| views.layout.is_separate(inner) || is_foreign(inner.id());
        let mut json = Vec::with_capacity(256);
        Encoder { omit: Some(&omit), ..Encoder::new(views.model(), Format::Json) }
            .push_value(node, &mut json);
        String::from_utf8(json).unwrap_or_default()
    }
}

impl Context {
    pub(super) fn views(&self) -> Result<&Views, Error> {
        self.views.as_ref().ok_or_else(|| Error::invalid("there is no data to see in this call"))
    }

    fn find(&self, side: host::Side, path: &[types::Step]) -> Result<(Path, Option<&Node>), Error> {
        let views = self.views()?;
        let (model, path) = (views.model(), wire::lift_path(views.model(), path)?);
        require(
            self.charter.may_read(views, path.id()),
            format_args!("reading {}", path.display(model)),
        )?;
        let node = if side == host::Side::Before { &views.before } else { &views.after }.get(&path);
        Ok((path, node))
    }
}

impl types::Host for Context {}

impl ip::Host for Context {}

impl host::Host for Context {
    fn log(&mut self, level: host::Level, message: String) {
        let level = match level {
            host::Level::Error => Level::ERROR,
            host::Level::Warn => Level::WARN,
            host::Level::Info => Level::INFO,
            host::Level::Debug => Level::DEBUG,
        };
        self.charter.meter.log(&self.charter.name, self.charter.limits.log_rate, level, &message);
    }

    fn wall_time(&mut self) -> u64 {
        UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64
    }

    fn monotonic_time(&mut self) -> u64 {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed().as_nanos() as u64
    }

    fn set_timer(&mut self, id: u32, milliseconds: u32) -> Result<(), types::Error> {
        self.may(Reach::Effects)?;
        if self.timers.len() + self.pending.timers.len() + self.staged.timers.len() >= MAX_TIMERS {
            return Err(over_limit(format_args!("{MAX_TIMERS} timers")).into());
        }
        self.staged.timers.insert(id, Some(Duration::from_millis(milliseconds.max(1).into())));
        Ok(())
    }

    fn cancel_timer(&mut self, id: u32) -> Result<(), types::Error> {
        self.may(Reach::Effects)?;
        self.staged.timers.remove(&id);
        if self.timers.contains_key(&id) || self.pending.timers.contains_key(&id) {
            self.staged.timers.insert(id, None);
        }
        Ok(())
    }

    fn get(&mut self, side: host::Side, path: types::Path) -> Result<Option<String>, types::Error> {
        let (views, (_, node)) = (self.views()?, self.find(side, &path)?);
        if node.is_some_and(|node| {
            node.entries().is_some() && views.model()[node.id()].kind == Kind::List
        }) {
            return Err(
                Error::invalid("the path names a whole list; read it with `entries`").into()
            );
        }
        Ok(node.map(|node| self.charter.json(views, node)))
    }

    fn entries(
        &mut self,
        side: host::Side,
        path: types::Path,
        after: Option<Vec<types::Key>>,
        limit: u32,
    ) -> Result<Vec<String>, types::Error> {
        let (views, (path, node)) = (self.views()?, self.find(side, &path)?);
        let after =
            after.map(|keys| wire::lift_key(views.model(), path.id(), &keys)).transpose()?;
        let entries = node
            .and_then(Node::entries)
            .into_iter()
            .flat_map(|entries| entries.after(after.as_ref()));
        Ok(entries
            .take(limit.min(MAX_ENTRIES) as usize)
            .map(|entry| self.charter.json(views, entry))
            .collect())
    }

    fn notify(&mut self, path: types::Path, value: String) -> Result<(), types::Error> {
        self.may(Reach::Effects)?;
        if !self.active {
            return Ok(());
        }
        let rate = self.charter.limits.notification_rate;
        if !self.charter.meter.may_notify(rate) {
            return Err(over_limit(format_args!("{rate} notifications a second")).into());
        }
        if value.len() > MAX_NOTIFICATION {
            return Err(
                over_limit(format_args!("{MAX_NOTIFICATION} bytes in a notification")).into()
            );
        }
        let views = self.views()?;
        let (model, path) = (views.model().clone(), wire::lift_path(views.model(), &path)?);
        let is_own = model[path.id()].kind == Kind::Notification
            && self.charter.handles(&views.layout, path.id());
        require(is_own, format_args!("sending {}", path.display(&model)))?;
        let (parent, notification) =
            (path.parent(), decode_at(&model, &path, &value, Content::Any)?);
        views.validate_message(&parent, &notification)?;
        self.staged.notifications.push((model, parent, notification));
        Ok(())
    }
}
