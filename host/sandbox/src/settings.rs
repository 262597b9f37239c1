//! What the operator has configured for a plugin in `overpane-agent`.

use std::path::PathBuf;

use overpane_agent::{Datastore, Snapshot};
use overpane_data::codec::{Encoder, Format};
use overpane_data::{Action, Edit, Error, Node, Path, Step, Value};
use overpane_package::{Needs, Package, Signer};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
pub(crate) struct Settings {
    #[serde(default)]
    pub(crate) grants: Grants,
    pub(crate) limits: Limits,
    #[serde(skip)]
    pub(crate) signing: Signing,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Grants {
    pub(crate) read: Vec<String>,
    augment: Vec<String>,
    deviate: Vec<String>,
    mark: Vec<String>,
    pub(crate) store: bool,
    pub(crate) links: bool,
    pub(crate) read_links: bool,
    pub(crate) learn: bool,
    pub(crate) fib_table: Vec<TableGrant>,
    pub(crate) folder: Vec<FolderGrant>,
    pub(crate) connection: Vec<ConnectionGrant>,
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
pub(crate) struct TableGrant {
    pub(crate) id: u32,
    #[serde(default)]
    pub(crate) name: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
pub(crate) struct FolderGrant {
    pub(crate) name: String,
    pub(crate) path: PathBuf,
    pub(crate) writable: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
pub(crate) struct ConnectionGrant {
    pub(crate) name: String,
    pub(crate) unix: Option<PathBuf>,
    pub(crate) tcp: Option<TcpPeer>,
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
pub(crate) struct TcpPeer {
    pub(crate) address: std::net::IpAddr,
    pub(crate) port: u16,
}

/// The units and the defaults are in the YANG.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Limits {
    pub(crate) call_time: u64,
    pub(crate) transaction_time: u64,
    pub(crate) memory: usize,
    pub(crate) table_elements: usize,
    pub(crate) stack: usize,
    pub(crate) output: usize,
    pub(crate) storage: usize,
    pub(crate) routes: usize,
    pub(crate) log_rate: u32,
    pub(crate) notification_rate: u32,
    pub(crate) restarts: u32,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Signing {
    required: bool,
    trusted_key: Vec<TrustedKey>,
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
struct TrustedKey {
    key: String,
}

impl Grants {
    /// Whether all that the plugin can do waits in the journal.
    pub(crate) fn is_journaled(&self) -> bool {
        self.connection.is_empty() && self.folder.iter().all(|folder| !folder.writable)
    }
}

impl Settings {
    /// The settings of one plugin, with defaults filled in.
    pub(crate) fn of(snapshot: &Snapshot, plugin: &str) -> Result<Self, Error> {
        let model = snapshot.model();
        let id = |path| {
            model.find(path).ok_or_else(|| Error::invalid(format!("the schema lacks {path}")))
        };
        let top = Path::from(id("/overpane-agent:plugins")?);
        let entry = Step::entry(id("/overpane-agent:plugins/plugin")?, Value::from(plugin));
        let mut tree = snapshot.configuration(Datastore::Running).clone();
        Edit::new(top.join(entry.clone()), Action::Merge(Node::bare(model, &entry)))
            .apply(model, &mut tree)?;
        let signing = read(snapshot, &tree, &top.join(id("/overpane-agent:plugins/signing")?))?;
        Ok(Self { signing, ..read(snapshot, &tree, &top.join(entry))? })
    }

    /// Fails, and says how to put it right, unless the package is trusted and has what it asks for.
    pub(crate) fn admit(&self, package: &Package) -> Result<(), String> {
        self.signing.admit(package.signer.as_ref())?;
        let name = &package.manifest.name;
        let lacking = requests(&package.manifest.needs, &self.grants)
            .into_iter()
            .filter(|request| !request.granted);
        let lines = lacking.map(|Request { what, grant, .. }| {
            format!("it asks for {what}, which the operator has not granted\ngrant it with: overpane plugin grant {name} {grant}")
        });
        let lines: Vec<_> = lines.collect();
        if lines.is_empty() { Ok(()) } else { Err(lines.join("\n")) }
    }
}

fn read<T: DeserializeOwned>(snapshot: &Snapshot, tree: &Node, path: &Path) -> Result<T, Error> {
    let mut json = Vec::new();
    let node = snapshot.model().with_defaults(tree, path, false)?.unwrap_or_else(Node::root);
    Encoder::new(snapshot.model(), Format::Json).push_value(&node, &mut json);
    serde_json::from_slice(&json)
        .map_err(|error| Error::invalid(error.to_string()).at(path.display(snapshot.model())))
}

impl Signing {
    fn admit(&self, signer: Option<&Signer>) -> Result<(), String> {
        let is_trusted = |signer: &Signer| {
            self.trusted_key
                .iter()
                .any(|trusted| Signer::parse(&trusted.key).is_ok_and(|key| key == *signer))
        };
        match signer {
            _ if !self.required || signer.is_some_and(is_trusted) => Ok(()),
            Some(signer) => Err(format!("it is signed by {signer}, which is not a trusted key\ntrust it with: overpane plugin trust KEY.pub")),
            None => Err("it is not signed, and the operator requires signatures\nsign it with: overpane plugin sign FILE --key KEY".to_owned()),
        }
    }
}

impl Grants {
    pub(crate) fn reads_links(&self) -> bool {
        self.links || self.read_links
    }

    /// What a plugin gets: the grants that it asked for. Asking for one table admits it to all that
    /// were granted, since the operator decides which RIB goes where.
    pub(crate) fn within(&self, needs: &Needs) -> Self {
        let mut grants = self.clone();
        grants.read.retain(|module| needs.read.contains(module));
        grants.store &= needs.store;
        grants.links &= needs.links;
        grants.read_links &= needs.read_links;
        grants.learn &= needs.learn;
        grants.fib_table.retain(|_| !needs.fib_tables.is_empty());
        grants.connection.retain(|connection| needs.connections.contains(&connection.name));
        grants.folder.retain_mut(|folder| {
            let asked = needs.folders.iter().find(|asked| asked.name == folder.name);
            asked.inspect(|asked| folder.writable &= asked.writable).is_some()
        });
        grants
    }
}

struct Request {
    what: String,
    /// The arguments of `overpane plugin grant`.
    grant: String,
    granted: bool,
}

fn requests(needs: &Needs, grants: &Grants) -> Vec<Request> {
    let mut all = Vec::new();
    let mut ask = |what: String, grant: String, granted| all.push(Request { what, grant, granted });
    for (verb, asked, granted) in [
        ("read", &needs.read, &grants.read),
        ("augment", &needs.augment, &grants.augment),
        ("deviate", &needs.deviate, &grants.deviate),
        ("mark", &needs.mark, &grants.mark),
    ] {
        for module in asked {
            ask(
                format!("`{verb}` on the module {module}"),
                format!("{verb} {module}"),
                granted.contains(module),
            );
        }
    }
    for (name, asked, granted) in [
        ("store", needs.store, grants.store),
        ("links", needs.links, grants.links),
        ("read-links", needs.read_links, grants.read_links),
        ("learn", needs.learn, grants.learn),
    ] {
        if asked {
            ask(format!("`{name}`"), name.to_owned(), granted);
        }
    }
    for id in &needs.fib_tables {
        ask(
            format!("`fib` table {id}"),
            format!("fib --table {id}"),
            grants.fib_table.iter().any(|table| table.id == *id),
        );
    }
    for asked in &needs.folders {
        let (name, (kind, flag)) = (
            &asked.name,
            if asked.writable { ("writable", " --writable") } else { ("read-only", "") },
        );
        let granted = grants
            .folder
            .iter()
            .any(|folder| folder.name == *name && folder.writable >= asked.writable);
        ask(
            format!("the {kind} `folder` {name}"),
            format!("folder {name} --path PATH{flag}"),
            granted,
        );
    }
    for name in &needs.connections {
        let granted = grants.connection.iter().any(|connection| connection.name == *name);
        ask(
            format!("the `connection` {name}"),
            format!("connection {name} --unix PATH (or --tcp ADDRESS:PORT)"),
            granted,
        );
    }
    all
}

/// One phrase for each capability that a manifest asks for.
pub fn describe_needs(needs: &Needs) -> Vec<String> {
    requests(needs, &Grants::default()).into_iter().map(|request| request.what).collect()
}

/// The `grants` container that gives a plugin all that it asks for, except folders and connections,
/// which only the operator can place.
pub fn grants_for(needs: &Needs) -> serde_json::Value {
    let tables: Vec<_> = needs.fib_tables.iter().map(|id| json!({"id": id})).collect();
    let mut grants = json!({
        "read": needs.read, "augment": needs.augment, "deviate": needs.deviate, "mark": needs.mark, "fib-table": tables,
    });
    for (name, _) in [
        ("store", needs.store),
        ("links", needs.links),
        ("read-links", needs.read_links),
        ("learn", needs.learn),
    ]
    .into_iter()
    .filter(|(_, asked)| *asked)
    {
        grants[name] = true.into();
    }
    grants
}
