//! The plugin in `tests/plugins/rogue`, packed in many guises, and what the agent says of plugins.

use std::path::Path;
use std::sync::OnceLock;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use overpane_package::{Package, Project, yang_source};
use serde_json::{Value, json};

use crate::{Agent, Client, Overpane, Reply, Run, eventually};

pub use overpane_package::digest;

const YANG: &str = include_str!("../../plugins/rogue/yang/rogue.yang");

/// A manifest and a module for the rogue's component.
#[derive(Clone)]
pub struct Rogue {
    component: &'static [u8],
    name: String,
    version: String,
    manifest: String,
    yang: String,
}

impl Overpane {
    /// The rogue, with this name for itself and its module. The first call builds it.
    pub fn rogue(self, name: &str) -> Rogue {
        static BUILT: OnceLock<Package> = OnceLock::new();
        let package = BUILT.get_or_init(|| {
            let project = Path::new(env!("CARGO_MANIFEST_DIR")).join("../plugins/rogue");
            let target = self.target().join("plugins/build");
            Project::open(&project).unwrap().build(Some(&target)).unwrap()
        });
        Rogue {
            component: &package.bytes,
            name: name.to_owned(),
            version: "1.0.0".to_owned(),
            manifest: String::new(),
            yang: YANG.replace("rogue", name),
        }
    }
}

impl Rogue {
    /// Gives it another version.
    pub fn version(self, version: &str) -> Self {
        Self { version: version.to_owned(), ..self }
    }

    /// Adds lines to the end of its manifest.
    pub fn manifest(self, lines: &str) -> Self {
        Self { manifest: format!("{}{lines}\n", self.manifest), ..self }
    }

    /// Gives its manifest a `[needs]` table.
    pub fn needs(self, lines: &str) -> Self {
        self.manifest(&format!("[needs]\n{lines}"))
    }

    /// Replaces some text of its module.
    #[track_caller]
    pub fn replacing(self, old: &str, new: &str) -> Self {
        assert!(self.yang.contains(old), "no {old:?} in the module");
        Self { yang: self.yang.replacen(old, new, 1), ..self }
    }

    /// Has its module import another, with its name for a prefix.
    pub fn importing(self, module: &str) -> Self {
        self.replacing("  import", &format!("  import {module} {{ prefix {module}; }}\n  import"))
    }

    /// Adds top-level statements to its module.
    pub fn with(self, statements: &str) -> Self {
        self.replacing("  rpc run", &format!("  {statements}\n  rpc run"))
    }

    /// The package.
    pub fn bytes(&self) -> Vec<u8> {
        let Self { component, name, version, manifest, yang } = self;
        let manifest = format!(
            "name = {name:?}\nversion = {version:?}\n[[module]]\nname = {name:?}\n{manifest}"
        );
        let source = yang_source(&format!("{name}.yang"), yang.as_bytes()).unwrap();
        Package::pack(component, &manifest, &[source]).unwrap().bytes.to_vec()
    }

    /// Runs `plugin install` on it.
    pub fn install(&self, agent: &Agent) -> Run {
        agent.install(&format!("{}.wasm", self.name), self.bytes())
    }

    /// Copies it into the watched folder.
    pub fn copy(&self, agent: &Agent) {
        std::fs::write(agent.file(&format!("plugins/{}.wasm", self.name)), self.bytes()).unwrap();
    }
}

/// A bundled plugin under another version.
pub fn repacked(package: &[u8], version: &str) -> Vec<u8> {
    let package = Package::read(package.into()).unwrap();
    let file = crate::docs::root().join(format!("plugins/{}/plugin.toml", package.manifest.name));
    let manifest =
        std::fs::read_to_string(file).unwrap().replacen(&package.manifest.version, version, 1);
    Package::pack(&package.bytes, &manifest, &package.sources).unwrap().bytes.to_vec()
}

/// Calls `install-plugin`.
#[track_caller]
pub fn install(client: &Client, package: impl AsRef<[u8]>) -> Reply {
    client.call("overpane-agent:install-plugin", json!({"package": STANDARD.encode(package)}))
}

/// Sets members of a plugin's `limits`.
#[track_caller]
pub fn limit(admin: &Client, plugin: &str, limits: Value) {
    let url = format!("data/overpane-agent:plugins/plugin={plugin}/limits");
    admin.send("PUT", &url, json!({"overpane-agent:limits": limits})).ok();
}

/// Writes a rogue's item with these members, under `data` or a datastore.
#[track_caller]
pub fn put(client: &Client, under: &str, module: &str, name: &str, mut members: Value) -> Reply {
    members["name"] = name.into();
    let body = Value::from_iter([(format!("{module}:item"), json!([members]))]);
    client.send("PUT", &format!("{under}/{module}:box/item={name}"), body)
}

/// Has a rogue run a script.
#[track_caller]
pub fn run(client: &Client, module: &str, script: &str) -> Reply {
    client.call(&format!("{module}:run"), json!({"script": script}))
}

/// What a script comes to, given that it succeeds.
#[track_caller]
pub fn ask(client: &Client, module: &str, script: &str) -> String {
    run(client, module, script).value()["result"].as_str().unwrap().to_owned()
}

/// The configuration that a rogue's instance holds, by path.
#[track_caller]
pub fn memory(client: &Client, module: &str) -> Value {
    serde_json::from_str(&ask(client, module, "memory")).unwrap()
}

/// A plugin's entry in the list of what is installed, or null.
#[track_caller]
pub fn status(admin: &Client, plugin: &str) -> Value {
    admin.read(&format!("data/overpane-agent:plugins/installed={plugin}"))[0].clone()
}

/// Waits until a member of a plugin's entry holds some text, and returns the entry.
#[track_caller]
pub fn await_status(admin: &Client, plugin: &str, member: &str, text: &str) -> Value {
    eventually(&format!("the {member} of {plugin} to have {text:?}"), || {
        Some(status(admin, plugin))
            .filter(|status| status[member].as_str().is_some_and(|actual| actual.contains(text)))
    })
}

/// One of a plugin's counters.
#[track_caller]
pub fn counter(admin: &Client, plugin: &str, name: &str) -> u64 {
    status(admin, plugin)["counters"][name].as_str().unwrap().parse().unwrap()
}

/// Waits until this many instances of a plugin have served.
#[track_caller]
pub fn await_loads(admin: &Client, plugin: &str, loads: u64) {
    eventually(&format!("load {loads} of {plugin}"), || {
        let status = status(admin, plugin);
        (status["counters"]["loads"].as_str() == Some(&loads.to_string())
            && status["state"] == "running")
            .then_some(())
    });
}

/// What plugins log while `action` runs, each line as `PLUGIN: TEXT`.
pub fn heard(agent: &Agent, action: impl FnOnce()) -> Vec<String> {
    let start = agent.log().len();
    action();
    let log = agent.log();
    let lines = log[start..].lines().filter_map(|line| line.split_once("INFO plugin "));
    lines.map(|(_, line)| line.replace(['"', '\\'], "")).collect()
}

/// Checks that some text has a phrase.
#[track_caller]
pub fn says(text: &Value, phrase: &str) {
    assert!(text.as_str().is_some_and(|text| text.contains(phrase)), "no {phrase:?} in {text}");
}
