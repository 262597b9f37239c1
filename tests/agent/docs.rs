//! Runs the README's commands and the manual's examples, word for word.

use std::fs;

use overpane_harness::docs::{Page, root};
use overpane_harness::{Registry, Run};

use crate::OVERPANE;

/// The pages that have a test of their own.
const APART: [&str; 2] = ["docs/restconf.md", "docs/tutorial.md"];

fn pages() -> impl Iterator<Item = String> {
    let files = fs::read_dir(root().join("docs")).unwrap();
    let files = files.map(|entry| format!("docs/{}", entry.unwrap().file_name().display()));
    files.filter(|file| file.ends_with(".md"))
}

#[test]
fn every_pages_examples_work() {
    let (restconf, folder) = (Page::read("docs/restconf.md"), || tempfile::tempdir().unwrap());
    restconf.run(OVERPANE.shell(folder().path()), "");
    for name in pages() {
        let page = Page::read(&name);
        if !APART.contains(&name.as_str()) && !page.blocks("sh").is_empty() {
            page.after_first_block_of(&restconf).run(OVERPANE.shell(folder().path()), "");
        }
    }
}

fn follow_the_tutorial(language: &str) {
    let (registry, folder) = (Registry::start(""), tempfile::tempdir().unwrap());
    let mut shell = OVERPANE.shell(folder.path());
    shell.env("REGISTRY", registry.address());
    Page::read("docs/tutorial.md").run(shell, language);
}

#[test]
fn the_tutorial_works_in_rust() {
    follow_the_tutorial("rust");
}

#[test]
fn the_tutorial_works_in_python() {
    follow_the_tutorial("python");
}

#[test]
fn the_references_manifest_and_scenario_are_valid() {
    let (page, agent) = (Page::read("docs/plugin-reference.md"), OVERPANE.init(&[]));
    fs::write(agent.outside("plugin.toml"), page.blocks("toml manifest")[0]).unwrap();
    agent.run("plugin pack . --component agent/plugins/thermostat.wasm").ok();
    assert!(agent.run("plugin inspect dist/optics.wasm").ok().contains("the `connection` asic"));
    fs::write(agent.outside("scenario.toml"), page.blocks("toml scenario")[0]).unwrap();
    agent.run("plugin test agent/plugins/thermostat.wasm scenario.toml").ok();
}

#[test]
fn links_lead_somewhere() {
    for file in pages().chain(["README.md".to_owned()]).map(|page| root().join(page)) {
        let text = fs::read_to_string(&file).unwrap();
        for link in text
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next())
            .filter(|link| !link.starts_with("http"))
        {
            let (target, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if target.is_empty() { file.clone() } else { file.with_file_name(target) };
            let headings =
                fs::read_to_string(&target).unwrap_or_default().to_lowercase().replace(' ', "-");
            assert!(
                target.exists()
                    && (heading.is_empty() || headings.contains(&format!("#-{heading}\n"))),
                "{link} in {}",
                file.display()
            );
        }
    }
}

/// `make test` is what runs this. The others get the binary under test.
#[test]
fn the_readmes_commands_work() {
    let (readme, folder) = (Page::read("README.md"), tempfile::tempdir().unwrap());
    let run = |line: &str| {
        let mut shell = OVERPANE.shell(&root());
        Run::of(
            shell
                .env("OVERPANE", OVERPANE.0)
                .env("OVERPANE_AGENT", folder.path().join("agent"))
                .args(["-c", line]),
        )
    };
    let commands: Vec<_> = readme
        .blocks("sh make")
        .iter()
        .flat_map(|block| block.lines())
        .filter_map(|line| line.split("  #").next())
        .map(str::trim)
        .collect();
    assert_eq!(commands, ["make demo", "make test", "make run"]);
    readme.run(OVERPANE.shell(tempfile::tempdir().unwrap().path()), "");
    assert!(run(commands[0]).ok().contains("is serving again"));

    let printed = run(commands[2]).ok();
    let [curl, kill] = ["curl", "kill"]
        .map(|word| run(printed.lines().find(|line| line.trim().starts_with(word)).unwrap()));
    assert_eq!(curl.ok(), r#"{"thermostat:actual-temp":65}"#);
    kill.ok();
}
