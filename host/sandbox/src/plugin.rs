//! A running plugin, as the agent's [`Handler`]. Everything that comes out of it is checked.

use std::sync::{Arc, Weak};
use std::time::Instant;

use overpane_agent::{Call, Handler, Pane, Progress, RESTARTING, Request, Transaction, Views};
use overpane_data::codec::{Content, Decoder, Encoder, Format, Twins, decode_at};
use overpane_data::{Action, Body, Edit, Error, Model, Node, Path, Tag};
use overpane_dataplane::Event;
use overpane_package::Package;
use parking_lot::Mutex;

use crate::effects::Effects;
use crate::guest::{Charter, Instance, Reach};
use crate::transaction::Session;
use crate::wire::{self, handler, types};

/// Whether a plugin can be called.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Health {
    Running,
    /// It trapped or missed a deadline, and the loader has yet to replace it.
    Faulted(String),
    /// It has failed too often to be restarted.
    Quarantined(String),
    /// It may no longer run.
    Stopped(String),
    Replaced,
}

pub(crate) struct Plugin {
    pub(crate) charter: Arc<Charter>,
    pub(crate) instance: Mutex<Option<Instance>>,
    pub(crate) health: Mutex<Health>,
    pub(crate) this: Weak<Plugin>,
    modules: Vec<String>,
}

impl Plugin {
    /// Compiles and starts a package, on standby.
    pub(crate) fn start(charter: Charter, package: &Package) -> Result<Arc<Self>, String> {
        if !wire::SUPPORTED.contains(&package.wit_version.as_str()) {
            return Err(format!(
                "it was built for version {} of the plugin interface, and this agent has {}\n\
                 upgrade the agent, or build the plugin with this agent's `overpane plugin build`",
                package.wit_version,
                wire::SUPPORTED.join(" and ")
            ));
        }
        let component = charter.host.engines.component(package, charter.limits.stack << 10);
        let component =
            component.map_err(|error| format!("its code does not compile: {error:#}"))?;
        let charter = Arc::new(charter);
        let instance = Mutex::new(Some(Instance::new(&charter, &component)?));
        let (health, modules) = (Mutex::new(Health::Running), package.manifest.module_names());
        Ok(Arc::new_cyclic(|this| Self { charter, instance, health, this: this.clone(), modules }))
    }

    /// Ends the instance. The data plane keeps what it installed.
    pub(crate) fn stop(&self, health: Health) {
        let instance = self.instance.lock().take();
        *self.health.lock() = health;
        // Giving back a large memory takes a while, and writers may be waiting.
        self.charter.host.runtime.spawn_blocking(move || drop(instance));
    }

    pub(crate) fn unavailable(&self) -> Error {
        let name = self.charter.name;
        let (app_tag, message) = match &*self.health.lock() {
            Health::Running | Health::Faulted(_) | Health::Replaced => {
                (RESTARTING, format!("the plugin {name} is restarting; try again"))
            }
            Health::Quarantined(why) => (
                "plugin-quarantined",
                format!("the plugin {name} is quarantined, because it kept failing: {why}"),
            ),
            Health::Stopped(why) => {
                ("plugin-stopped", format!("the plugin {name} is stopped: {why}"))
            }
        };
        Error::new(Tag::OperationFailed, message)
            .with_app_tag(app_tag)
            .with_info("overpane-i2rs:plugin", name)
    }

    pub(crate) fn misbehaved(&self, what: &str, error: &Error) -> Error {
        self.charter.meter.faults.inc();
        let message =
            format!("the plugin {} gave {what} that is not valid: {error}", self.charter.name);
        Error::new(Tag::OperationFailed, message)
            .with_app_tag("plugin-misbehaved")
            .with_info("overpane-i2rs:plugin", self.charter.name)
    }

    /// A plugin's own error, and the node that it names if that is the plugin's.
    pub(crate) fn refusal(&self, views: &Views, error: &types::Error) -> (Error, Option<Path>) {
        self.charter.meter.refusals.inc();
        let path = error.path.as_ref().and_then(|path| wire::lift_path(views.model(), path).ok());
        let path = path.filter(|path| self.charter.handles(&views.layout, path.id()));
        let lifted = wire::lift_error(&self.charter.name, error);
        (path.iter().fold(lifted, |error, path| error.at(path.display(views.model()))), path)
    }

    pub(crate) fn wake(&self, timer: u32, task: tokio::task::Id) {
        let mut session = Session::new(self);
        let is_due = session.context().is_ok_and(|context| {
            // One that was set again in the meantime belongs to another task.
            context.timers.get(&timer).is_some_and(|set| set.id() == task)
                && context.timers.remove(&timer).is_some()
        });
        let Some(agent) = self.charter.host.agent.upgrade().filter(|_| is_due) else {
            return;
        };
        let views = Views::steady(&agent.snapshot());
        let woken = session.call("wake", Some(&views), Reach::Effects, async |guest, store| {
            guest.call_wake(store, timer).await
        });
        if let Err(error) = woken.and_then(|()| session.settle(&views)) {
            self.log_failure("a timer", &error);
        }
    }

    /// Whether it has been swapped in, and not out.
    pub(crate) fn is_active(&self) -> bool {
        self.charter
            .host
            .serving
            .lock()
            .get(&self.charter.name)
            .is_some_and(|serving| serving.ptr_eq(&self.this))
    }

    pub(crate) fn hear(&self, event: Event) {
        let Charter { host, grants, name, .. } = &*self.charter;
        if if event == Event::Links { !grants.reads_links() } else { grants.fib_table.is_empty() } {
            return;
        }
        let mut session = Session::new(self);
        let Some(agent) = host.agent.upgrade().filter(|_| session.context().is_ok()) else {
            return;
        };
        let views = Views::steady(&agent.snapshot());
        if event == Event::Routes {
            return session.report_routes(&views);
        }
        let heard =
            session.call("links-changed", Some(&views), Reach::Effects, async |guest, store| {
                guest.call_links_changed(store).await
            });
        let heard = heard.and_then(|result| result.map_err(|error| wire::lift_error(name, &error)));
        heard
            .and_then(|()| session.settle(&views))
            .unwrap_or_else(|error| self.log_failure("hearing of links", &error));
    }

    pub(crate) fn log_failure(&self, of: &str, error: &Error) {
        let Charter { meter, name, limits, .. } = &*self.charter;
        meter.log(name, limits.log_rate, tracing::Level::WARN, &format!("{of} failed: {error}"));
    }

    fn progress(
        &self,
        mut session: Session,
        views: &Views,
        call: &Call,
        result: Result<handler::Progress, types::Error>,
    ) -> Result<Progress, Error> {
        let model = views.model();
        let progress = match result.map_err(|error| self.refusal(views, &error).0)? {
            handler::Progress::Done(json) => {
                let path = Path::from(model[call.operation].children[1]);
                let output =
                    json.map(|json| decode_at(model, &path, &json, Content::Any)).transpose();
                Progress::Done(output.map_err(|error| self.misbehaved("output", &error))?)
            }
            handler::Progress::Edit(handler::Edits { datastore, independent, under, edits }) => {
                let pane = if datastore == handler::Datastore::Running {
                    Pane::Local
                } else {
                    Pane::Ephemeral
                };
                let twins = Twins::default();
                let requests = wire::lift_path(model, &under).and_then(|under| {
                    edits.into_iter().map(|edit| request(model, &under, &twins, edit)).collect()
                });
                Progress::Edit {
                    pane,
                    independent,
                    requests: requests.map_err(|error| self.misbehaved("an edit", &error))?,
                }
            }
        };
        session.settle(views)?;
        Ok(progress)
    }

    fn merge_state(
        &self,
        views: &Views,
        fragment: &handler::Fragment,
        tree: &mut Node,
    ) -> Result<(), Error> {
        let model = views.model();
        let path = wire::lift_path(model, &fragment.path)?;
        let node = decode_at(model, &path, &fragment.value, Content::Any)?;
        if model[path.id()].kind.is_message() || !self.is_own_state(views, &node) {
            return Err(Error::invalid("it holds something other than the plugin's own state")
                .at(path.display(model)));
        }
        // An entry that was written after this read began is not part of it.
        let configured = path.iter().rposition(|step| step.key.is_some() && model[step.id].config);
        if configured.is_some_and(|last| tree.get(&path[..=last]).is_none()) {
            return Ok(());
        }
        Edit::new(path, Action::Merge(node)).apply(model, tree)
    }

    fn is_own_state(&self, views: &Views, node: &Node) -> bool {
        let about = &views.model()[node.id()];
        let is_own = || !about.config && self.charter.handles(&views.layout, node.id());
        match node.body() {
            Body::Inner(children) => children.iter().all(|child| self.is_own_state(views, child)),
            Body::List(entries) => {
                is_own() && entries.iter().all(|(_, entry)| self.is_own_state(views, entry))
            }
            _ => about.is_key || is_own(),
        }
    }
}

fn request(
    model: &Model,
    under: &Path,
    twins: &Twins,
    handler::Edit { path, operation }: handler::Edit,
) -> Result<Request, Error> {
    use handler::Operation::{Add, Create, Delete, Merge, Remove, Replace};
    let path = wire::lift_path_under(model, under, &path)?;
    if !model[path.id()].config || path.is_empty() {
        return Err(Error::invalid("it is not configuration").at(path.display(model)));
    }
    let value = |json| {
        Decoder { twins: Some(twins), ..Decoder::new(model, &path, Content::Config) }
            .decode_itself(json)
    };
    let action = match &operation {
        Create(json) => Action::Create(value(json)?),
        Merge(json) => Action::Merge(value(json)?),
        Add(json) | Replace(json) => Action::Replace(value(json)?),
        Delete => Action::Delete,
        Remove => Action::Remove,
    };
    Ok(Request { edit: Edit::new(path, action), unless_held: matches!(operation, Add(_)) })
}

impl Handler for Plugin {
    fn name(&self) -> &str {
        &self.charter.name
    }

    fn modules(&self) -> &[String] {
        &self.modules
    }

    fn begin(&self) -> Result<Box<dyn Transaction + '_>, Error> {
        let mut session = Session::new(self);
        session.context()?;
        self.charter.meter.transactions.inc();
        Ok(Box::new(session))
    }

    fn state(&self, views: &Views, path: &Path, tree: &mut Node) -> Result<(), Error> {
        let (limits, path) = (self.charter.limits, wire::lower_path(views.model(), path));
        let (mut cursor, mut size, started) = (None::<String>, 0, Instant::now());
        // The instance is let go between pages, so that writes get their turn.
        loop {
            let page = Session::new(self).call(
                "state",
                Some(views),
                Reach::Connections,
                async |guest, store| guest.call_state(store, &path, cursor.as_deref()).await,
            );
            let page = page?.map_err(|error| self.refusal(views, &error).0)?;
            for fragment in &page.fragments {
                size += fragment.value.len();
                self.merge_state(views, fragment, tree)
                    .map_err(|error| self.misbehaved("state", &error))?;
            }
            let Some(next) = page.next else { return Ok(()) };
            if size > limits.output << 20
                || started.elapsed().as_millis() > limits.transaction_time.into()
            {
                return Err(self.misbehaved(
                    "state",
                    &Error::new(Tag::TooBig, "its pages go past its limit of output or of time"),
                ));
            }
            cursor = Some(next);
        }
    }

    fn invoke(&self, views: &Views, call: &Call) -> Result<Progress, Error> {
        let mut input = Vec::new();
        Encoder::new(views.model(), Format::Json).push_value(call.input, &mut input);
        let (path, input) = (
            wire::lower_path(views.model(), &call.target.join(call.operation)),
            String::from_utf8(input).unwrap_or_default(),
        );
        let mut session = Session::new(self);
        let result =
            session.call("invoke", Some(views), Reach::Effects, async move |guest, store| {
                guest.call_invoke(store, &path, &input, call.caller.client.name()).await
            });
        self.progress(session, views, call, result?)
    }

    fn resume(
        &self,
        views: &Views,
        call: &Call,
        failed: &[(usize, Error)],
    ) -> Result<Progress, Error> {
        let failure = |(index, error): &(usize, Error)| handler::Failure {
            index: *index as u32,
            error: wire::lower_error(error),
        };
        let failures: Vec<_> = failed.iter().map(failure).collect();
        let mut session = Session::new(self);
        let result = session.call("resume", Some(views), Reach::Effects, async |guest, store| {
            guest.call_resume(store, &failures).await
        });
        self.progress(session, views, call, result?)
    }

    fn migrate(
        &self,
        from: &[(String, Option<String>)],
        json: &str,
    ) -> Result<Option<String>, Error> {
        let from: Vec<_> =
            from.iter().cloned().map(|(module, date)| handler::Revision { module, date }).collect();
        let result =
            Session::new(self).call("migrate", None, Reach::Nothing, async |guest, store| {
                guest.call_migrate(store, &from, json).await
            });
        result?.map_err(|error| wire::lift_error(&self.charter.name, &error))
    }

    fn activate(&self, views: &Views) {
        self.charter.meter.loads.inc();
        if let Err(error) = Session::new(self).activate(views) {
            self.log_failure("activation", &error);
        }
    }

    fn retire(&self, has_successor: bool) {
        self.stop(Health::Replaced);
        if !has_successor {
            let Charter { host, name, .. } = &*self.charter;
            Effects::default().reconcile(host, *name);
            if let Some(agent) = host.agent.upgrade() {
                host.learn(*name, agent.snapshot().model().clone(), Node::root());
            }
        }
    }
}
