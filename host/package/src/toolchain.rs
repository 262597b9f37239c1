//! The compilers that turn a plugin's code into a component.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use wit_component::ComponentEncoder;

use crate::{Error, read};

const TARGET: &str = "wasm32-unknown-unknown";

/// Debian's packages have no WebAssembly standard library, but can build one from its source.
const DEBIAN: [&str; 3] = ["/usr/bin/cargo", "/usr/bin/rustc", "/usr/bin/wasm-ld-22"];

/// What a surrounding Cargo build sets, and must not pass on to a build for another target.
const INHERITED: [&str; 8] = [
    "CARGO_ENCODED_RUSTFLAGS",
    "CARGO_MAKEFLAGS",
    "CLIPPY_ARGS",
    "RUSTC",
    "RUSTC_WORKSPACE_WRAPPER",
    "RUSTC_WRAPPER",
    "RUSTDOC",
    "RUSTFLAGS",
];

/// A Cargo that can build for WebAssembly: the user's own if it has the target, or else Debian's.
fn cargo() -> Result<Command, Error> {
    let libraries =
        Command::new("rustc").args(["--print", "target-libdir", "--target", TARGET]).output();
    let has_target = libraries
        .is_ok_and(|output| Path::new(String::from_utf8_lossy(&output.stdout).trim()).is_dir());
    if !has_target && !DEBIAN.iter().all(|tool| Path::new(tool).exists()) {
        return Err(Error::Build(format!(
            "Rust cannot build for WebAssembly here; run `rustup target add {TARGET}`, or on Debian \
             `apt-get install rustc-web cargo-web rust-web-src lld-22`"
        )));
    }
    let [debian_cargo, rustc, linker] = DEBIAN;
    let mut cargo = Command::new(if has_target { "cargo" } else { debian_cargo });
    for name in INHERITED {
        cargo.env_remove(name);
    }
    cargo.args(["build", "--release", "--target", TARGET]);
    if !has_target {
        cargo.env("RUSTC_BOOTSTRAP", "1").env("RUSTC", rustc).env_remove("LD_LIBRARY_PATH");
        cargo
            .env("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", linker)
            .arg("-Zbuild-std=std,panic_abort");
    }
    Ok(cargo)
}

pub(crate) fn rust(folder: &Path, target: Option<&Path>) -> Result<Vec<u8>, Error> {
    let mut cargo = cargo()?;
    cargo
        .current_dir(folder)
        .arg("--message-format=json-render-diagnostics")
        .stderr(Stdio::inherit());
    if let Some(target) = target {
        cargo.env("CARGO_TARGET_DIR", target);
    }
    let output =
        cargo.output().map_err(|error| Error::Build(format!("cannot run cargo: {error}")))?;
    if !output.status.success() {
        return Err(Error::Build(
            "the plugin did not compile; the compiler's messages are above".to_owned(),
        ));
    }
    let messages =
        serde_json::Deserializer::from_slice(&output.stdout).into_iter::<serde_json::Value>();
    let files = messages
        .map_while(Result::ok)
        .filter_map(|message| message["filenames"][0].as_str().map(PathBuf::from));
    let module = files.filter(|file| file.extension().is_some_and(|end| end == "wasm")).last().ok_or_else(|| {
        Error::Build("cargo built no .wasm file; set crate-type = [\"cdylib\"] under [lib] in Cargo.toml".to_owned())
    })?;
    let module = read(&module)?;
    let encoder = ComponentEncoder::default().validate(true).module(&module);
    encoder.and_then(|mut encoder| encoder.encode()).map_err(|error| {
        Error::Build(format!(
            "cannot make a component: {error:#}; does the crate call `overpane_sdk::export!`?"
        ))
    })
}

pub(crate) fn python(folder: &Path) -> Result<Vec<u8>, Error> {
    let output = "dist/component.tmp";
    std::fs::create_dir_all(folder.join("dist"))
        .map_err(|error| Error::File(folder.join("dist"), error))?;
    let status = Command::new("componentize-py")
        .args([
            "--quiet",
            "-d",
            ".overpane/wit",
            "-w",
            "plugin",
            "componentize",
            "-p",
            ".",
            "-p",
            ".overpane/python",
        ])
        .args(["overpane_plugin.component", "-o", output])
        .current_dir(folder)
        .status()
        .map_err(|error| {
            Error::Build(format!(
                "cannot run componentize-py: {error}; install it with `pip install componentize-py`"
            ))
        })?;
    if !status.success() {
        return Err(Error::Build(
            "the plugin did not build; the messages of componentize-py are above".to_owned(),
        ));
    }
    let component = read(&folder.join(output))?;
    std::fs::remove_file(folder.join(output))
        .map_err(|error| Error::File(folder.join(output), error))?;
    Ok(component)
}
