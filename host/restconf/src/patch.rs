//! YANG Patch (RFC 8072).

use std::collections::{BTreeMap, HashMap, HashSet};

use hyper::StatusCode;
use overpane_agent::{Refusal, Write};
use overpane_data::codec::xml::{Reader, escape};
use overpane_data::codec::{Decoder, Format};
use overpane_data::{Action, Edit, Error, Model, Path, Position, Prefixes, Tag};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use crate::exchange::Exchange;
use crate::problem::Problem;
use crate::reply::Reply;
use crate::target::Target;
use crate::{media, write};

const NAMESPACE: &str = "urn:ietf:params:xml:ns:yang:ietf-yang-patch";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document<'t> {
    #[serde(rename = "ietf-yang-patch:yang-patch", alias = "yang-patch", borrow)]
    patch: Patch<'t>,
}

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields, default, rename_all = "kebab-case")]
struct Patch<'t> {
    patch_id: Option<String>,
    comment: String,
    #[serde(borrow)]
    edit: Vec<Entry<'t>>,
}

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields, default, rename_all = "kebab-case")]
struct Entry<'t> {
    edit_id: Option<String>,
    operation: String,
    target: Option<String>,
    point: Option<String>,
    r#where: Option<String>,
    #[serde(borrow)]
    value: Option<&'t RawValue>,
    /// A reader that has just opened `<value>`.
    #[serde(skip)]
    element: Option<Reader<'t>>,
}

fn missing(name: &str) -> Error {
    Error::new(Tag::MissingElement, format!("{name} is missing")).with_info("bad-element", name)
}

fn from_xml(text: &str) -> Result<Patch<'_>, Error> {
    let unknown = |name: &str| {
        Error::new(Tag::UnknownElement, format!("a YANG Patch has no {name:.80?} here"))
            .with_info("bad-element", name)
    };
    let leaf = |reader: &mut Reader| {
        reader.text().map(|text| text.unwrap_or_default().trim_ascii().to_owned())
    };
    let (mut reader, mut patch) = (Reader::new(text), Patch::default());
    reader
        .child()?
        .filter(|top| top.local_name().into_inner() == "yang-patch")
        .ok_or_else(|| missing("yang-patch"))?;
    while let Some(start) = reader.child()? {
        match start.local_name().into_inner() {
            "patch-id" => patch.patch_id = Some(leaf(&mut reader)?),
            "comment" => patch.comment = leaf(&mut reader)?,
            "edit" => {
                let entry = patch.edit.push_mut(Entry::default());
                while let Some(start) = reader.child()? {
                    match start.local_name().into_inner() {
                        "edit-id" => entry.edit_id = Some(leaf(&mut reader)?),
                        "operation" => entry.operation = leaf(&mut reader)?,
                        "target" => entry.target = Some(leaf(&mut reader)?),
                        "point" => entry.point = Some(leaf(&mut reader)?),
                        "where" => entry.r#where = Some(leaf(&mut reader)?),
                        "value" => {
                            entry.element = Some(reader.clone());
                            reader.skip(&start)?;
                        }
                        other => return Err(unknown(other)),
                    }
                }
            }
            other => return Err(unknown(other)),
        }
    }
    reader.child()?.map_or(Ok(patch), |extra| Err(unknown(extra.local_name().into_inner())))
}

impl Entry<'_> {
    fn edit(&self, model: &Model, base: &Path, writer: &str) -> Result<Edit, Problem> {
        let path = model.offset(base, self.target.as_deref().ok_or_else(|| missing("target"))?)?;
        let about = &model[path.id()];
        if !about.config
            || about.kind.is_message()
            || path.last().is_none_or(|step| about.list.is_some() && step.key.is_none())
        {
            return Err(Error::invalid(
                "the target must be one node or list entry of configuration",
            )
            .at(path.display(model))
            .into());
        }
        let value =
            || {
                write::representation(model, &path, |decoder: &Decoder| {
                    match (self.value, self.element.clone()) {
                        (Some(json), _) => Ok(Decoder { writer: Some(writer), ..*decoder }
                            .decode(Format::Json, json.get())?),
                        (_, Some(mut reader)) => Ok(Decoder { writer: Some(writer), ..*decoder }
                            .decode_element(&mut reader)?),
                        _ => Err(missing("value").into()),
                    }
                })
            };
        let action = match self.operation.as_str() {
            "create" | "insert" => Action::Create(value()?),
            "merge" => Action::Merge(value()?),
            "replace" => Action::Replace(value()?),
            "move" => Action::Move,
            "delete" => Action::Delete,
            "remove" => Action::Remove,
            other => return Err(Error::invalid(format!("the operation is create, delete, insert, merge, move, replace or remove, not {other:.80?}")).into()),
        };
        let point = self.point.as_ref().map(|point| model.offset(base, point)).transpose()?;
        let position = match (
            write::position(&path, self.r#where.as_deref(), point)?,
            self.operation.as_str(),
        ) {
            (position, "insert" | "move") => position.or(Some(Position::Last)),
            (None, _) => None,
            _ => return Err(Error::invalid("`where` and `point` go with insert and move").into()),
        };
        Ok(Edit { path, action, position })
    }
}

/// Problems, each with the edit that caused it if one did. The first gives the status.
type Faults = Vec<(Problem, Option<usize>)>;

fn perform(exchange: &Exchange, target: &Target, entries: &[Entry]) -> Result<(), Faults> {
    let (model, writer) = (exchange.model(), exchange.caller.client.name());
    let edits = entries.iter().enumerate().map(|(at, entry)| {
        entry.edit(model, &target.path, writer).map_err(|problem| vec![(problem, Some(at))])
    });
    let edits: Vec<_> = edits.collect::<Result<_, _>>()?;
    let paths: Vec<_> = edits.iter().map(|edit| edit.path.clone()).collect();
    let Err(problem) = write::submit(
        exchange,
        target,
        Write::all(target.written(), edits.into_iter().map(Ok).collect()),
    ) else {
        return Ok(());
    };
    let by_path: HashMap<_, _> =
        paths.iter().enumerate().rev().map(|(at, path)| (&path[..], at)).collect();
    let culprit = |error: &Error| {
        let place = model.parse_path(error.path.as_ref()?, Prefixes::Json).ok()?;
        (1..=place.len()).rev().find_map(|length| by_path.get(&place[..length]).copied())
    };
    let mut by_edit: BTreeMap<_, Vec<_>> = BTreeMap::new();
    problem
        .errors
        .iter()
        .for_each(|error| by_edit.entry(culprit(error)).or_default().push(error.clone()));
    if by_edit.contains_key(&None) {
        return Err(vec![(problem, None)]);
    }
    let faults = by_edit.into_iter().map(|(at, errors)| {
        let is_absent = at.is_some_and(|at| matches!(&*entries[at].operation, "delete" | "move"))
            && errors[0].tag == Tag::DataMissing;
        let mut problem = Problem::from(Refusal(errors));
        problem.status = if is_absent { StatusCode::NOT_FOUND } else { problem.status };
        (problem, at)
    });
    Err(faults.collect())
}

pub(crate) fn apply(exchange: &Exchange, target: &Target) -> Result<Reply, Problem> {
    exchange.authorize("/ietf-netconf:edit-config")?;
    let (format, text) = exchange.text()?;
    let patch = match format {
        Format::Xml => from_xml(&text)?,
        Format::Json => {
            serde_json::from_str::<Document>(&text)
                .map_err(|error| {
                    Error::new(Tag::MalformedMessage, format!("this is not a YANG Patch: {error}"))
                })?
                .patch
        }
    };
    let id = patch.patch_id.as_deref().ok_or_else(|| missing("patch-id"))?;
    let ids: Vec<_> = patch
        .edit
        .iter()
        .map(|entry| entry.edit_id.as_deref().ok_or_else(|| missing("edit-id")))
        .collect::<Result<_, _>>()?;
    if ids.iter().collect::<HashSet<_>>().len() < ids.len() {
        return Err(Error::new(Tag::BadElement, "two edits have one edit-id")
            .with_info("bad-element", "edit-id")
            .into());
    }
    let mut faults = perform(exchange, target, &patch.edit).err().unwrap_or_default();
    if let Some((problem, _)) = faults.pop_if(|(problem, _)| problem.is_stale) {
        return Err(problem);
    }
    let by_edit = || faults.iter().filter_map(|(problem, at)| Some((ids[(*at)?], problem)));

    let (format, model) = (media::for_reply(&exchange.request.headers)?, exchange.model());
    let json = || {
        let mut status = match faults.first() {
            None => json!({"ok": [null]}),
            Some((problem, None)) => json!({"errors": problem.to_json()}),
            Some(_) => {
                let edits = by_edit()
                    .map(|(id, problem)| json!({"edit-id": id, "errors": problem.to_json()}));
                json!({"edit-status": {"edit": edits.collect::<Vec<_>>()}})
            }
        };
        status["patch-id"] = id.into();
        json!({"ietf-yang-patch:yang-patch-status": status})
    };
    let xml = || {
        let status = match faults.first() {
            None => "<ok/>".to_owned(),
            Some((problem, None)) => format!("<errors>{}</errors>", problem.to_xml(model)),
            Some(_) => {
                let edits = by_edit().map(|(id, problem)| {
                    format!(
                        "<edit><edit-id>{}</edit-id><errors>{}</errors></edit>",
                        escape(id),
                        problem.to_xml(model)
                    )
                });
                format!("<edit-status>{}</edit-status>", edits.collect::<String>())
            }
        };
        format!(
            "<yang-patch-status xmlns=\"{NAMESPACE}\"><patch-id>{}</patch-id>{status}</yang-patch-status>",
            escape(id)
        )
    };
    let mut response = format.response(
        faults.first().map_or(StatusCode::OK, |(problem, _)| problem.status),
        json,
        xml,
    );
    match faults.first() {
        None => response.headers_mut().extend(write::new_version(exchange, target)?),
        Some((problem, _)) => drop(response.extensions_mut().insert(problem.errors[0].clone())),
    }
    Ok(Reply::Whole(response))
}
