//! `plugin inspect`: what a package holds and asks for. It runs none of its code.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, ensure};
use overpane_package::digest;
use overpane_schema::{Ephemeral, Kind, NodeId, Schema, TypeKind};

use super::author::read_package;

pub(super) fn run(file: &Path) -> Result<()> {
    ensure!(
        file.exists() || file.extension().is_some(),
        "there is no file {0}; an installed plugin is AGENT/plugins/{0}.wasm",
        file.display()
    );
    let package = read_package(file)?;
    let (manifest, model) = (&package.manifest, crate::compiler().compile(&package.module_set())?);
    let mut out = std::io::stdout().lock();
    writeln!(out, "{} {}", manifest.name, manifest.version)?;
    let needs = overpane_sandbox::describe_needs(&manifest.needs);
    let modules = manifest.modules.iter().filter_map(|module| model.module_named(&module.name));
    let titles = modules.clone().map(|id| &model[id]).map(|module| {
        let revision = module.revision.iter().map(|date| format!("@{date}")).collect::<String>();
        let features = if module.features.is_empty() {
            String::new()
        } else {
            format!(" with {}", module.features.join(", "))
        };
        format!("{}{revision}{features}", module.name)
    });
    for (label, lines) in [
        ("about", manifest.description.lines().map(str::to_owned).collect()),
        ("sha256", vec![digest(&package.bytes)]),
        ("interface", vec![package.wit_version.clone()]),
        ("signer", vec![package.signer.as_ref().map_or("none".to_owned(), ToString::to_string)]),
        ("modules", titles.collect()),
        ("asks for", if needs.is_empty() { vec!["nothing".to_owned()] } else { needs }),
    ] {
        for (at, line) in lines.iter().enumerate() {
            writeln!(
                out,
                "  {:11}{}",
                if at == 0 { label } else { "" },
                line.replace(char::is_control, "?")
            )?;
        }
    }
    for module in modules {
        writeln!(out, "\nmodule: {}", model[module].name)?;
        let tops = model
            .nodes()
            .skip(1)
            .filter(|(_, node)| node.module == module && model[node.parent].module != module);
        let tops: Vec<_> = tops.map(|(id, _)| id).collect();
        for group in tops.chunk_by(|&one, &other| model[one].parent == model[other].parent) {
            let parent = model[group[0]].parent;
            if parent != NodeId::ROOT {
                writeln!(out, "  augment {}:", model.path(parent))?;
            }
            diagram(&mut out, &model, group, if parent == NodeId::ROOT { "  " } else { "    " })?;
        }
    }
    Ok(())
}

/// A tree diagram in the manner of RFC 8340, with each mark where it begins.
fn diagram(
    out: &mut dyn Write,
    schema: &Schema,
    ids: &[NodeId],
    indent: &str,
) -> std::io::Result<()> {
    let is_shown = |id: &&NodeId| {
        !matches!(schema[**id].kind, Kind::Input | Kind::Output)
            || !schema[**id].children.is_empty()
    };
    let ids: Vec<_> = ids.iter().filter(is_shown).copied().collect();
    let width = ids.iter().map(|&id| label(schema, id).len()).max().unwrap_or(0);
    for (at, &id) in ids.iter().enumerate() {
        let (node, above) = (&schema[id], &schema[schema[id].parent]);
        let mut notes: Vec<_> = node.value_type.iter().map(|&id| type_name(schema, id)).collect();
        if !node.keys().is_empty() {
            notes.push(format!(
                "[{}]",
                node.keys()
                    .iter()
                    .map(|&key| schema[key].name.as_str())
                    .collect::<Vec<_>>()
                    .join(" ")
            ));
        }
        match node
            .marks
            .ephemeral
            .filter(|_| node.config && node.marks.ephemeral != above.marks.ephemeral)
        {
            Some(Ephemeral::Either) => notes.push("<ephemeral>".to_owned()),
            Some(Ephemeral::Only) => notes.push("<ephemeral only>".to_owned()),
            None => {}
        }
        notes.extend(node.marks.exclusive.then(|| "<exclusive>".to_owned()));
        notes.extend(node.marks.atomic.then(|| "<atomic>".to_owned()));
        let width = if node.value_type.is_some() { width + 2 } else { 0 };
        writeln!(
            out,
            "{}",
            format!("{indent}+--{:width$} {}", label(schema, id), notes.join(" ")).trim_end()
        )?;
        diagram(
            out,
            schema,
            &node.children,
            &format!("{indent}{}  ", if at + 1 < ids.len() { '|' } else { ' ' }),
        )?;
    }
    Ok(())
}

fn label(schema: &Schema, id: NodeId) -> String {
    let node = &schema[id];
    let mut outward =
        std::iter::successors(Some(id), |&id| (id != NodeId::ROOT).then(|| schema[id].parent));
    let flags = match node.kind {
        Kind::Case => return format!(":({})", node.name),
        Kind::Operation => "-x",
        Kind::Notification => "-n",
        _ if outward.any(|id| schema[id].kind == Kind::Input) => "-w",
        _ if node.config => "rw",
        _ => "ro",
    };
    let suffix = match node.kind {
        Kind::List | Kind::LeafList => "*",
        Kind::PresenceContainer => "!",
        Kind::Leaf | Kind::Choice | Kind::Anydata | Kind::Anyxml
            if !node.mandatory && !node.is_key =>
        {
            "?"
        }
        _ => "",
    };
    match node.kind {
        Kind::Choice => format!("{flags} ({}){suffix}", node.name),
        _ => format!("{flags} {}{suffix}", node.name),
    }
}

fn type_name(schema: &Schema, id: overpane_schema::TypeId) -> String {
    let built_in = match &schema[id].kind {
        TypeKind::Int(kind, _) => &kind.to_string(),
        TypeKind::Leafref { path, .. } => {
            &format!("-> {}", path.text.split_whitespace().collect::<String>())
        }
        TypeKind::Decimal(..) => "decimal64",
        TypeKind::String { .. } => "string",
        TypeKind::Binary(_) => "binary",
        TypeKind::Bool => "boolean",
        TypeKind::Empty => "empty",
        TypeKind::Enum(_) => "enumeration",
        TypeKind::Bits(_) => "bits",
        TypeKind::Identity(_) => "identityref",
        TypeKind::Instance { .. } => "instance-identifier",
        TypeKind::Union(_) => "union",
    };
    schema[id].name.map_or(built_in, |name| name.as_str()).to_owned()
}
