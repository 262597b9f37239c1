//! `overpane watch`.

use std::io::{Write, stdout};

use anyhow::{Context, Result, bail};
use http_body_util::{BodyExt, Empty};
use hyper::Method;
use hyper::body::Bytes;
use serde_json::{Value, json};

use super::table::cell;
use super::{Common, Datastore};
use crate::remote::{Failure, JSON, Remote, key};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// An XPath with module names for prefixes, such as /overpane-i2rs:preempted
    filter: Option<String>,
    /// The datastore whose changes to print, in place of notifications
    #[arg(long, short, value_name = "NAME")]
    datastore: Option<Datastore>,
    /// Short for --datastore ephemeral
    #[arg(long, short, conflicts_with = "datastore")]
    ephemeral: bool,
    /// Stop after this many
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<u64>,
    #[command(flatten)]
    pub(super) common: Common,
}

fn subscribe(
    remote: &Remote,
    Arguments { filter, datastore, ephemeral, .. }: &Arguments,
) -> Result<String> {
    let Some(datastore) = datastore.or(ephemeral.then_some(Datastore::Ephemeral)) else {
        return Ok(format!(
            "streams/NETCONF/json{}",
            filter.as_ref().map_or_else(String::new, |filter| format!("?filter={}", key(filter)))
        ));
    };
    if filter.as_ref().is_some_and(|filter| filter.contains('=') && !filter.contains('[')) {
        bail!(Failure::Usage("the filter is an XPath, so write a key as list[name='key']"));
    }
    let mut terms = json!({"ietf-yang-push:datastore": datastore.identity(), "ietf-yang-push:on-change": {"sync-on-start": false}});
    filter
        .as_ref()
        .inspect(|filter| terms["ietf-yang-push:datastore-xpath-filter"] = filter.as_str().into());
    let reply = remote.request(
        Method::POST,
        "operations/ietf-subscribed-notifications:establish-subscription",
        &json!({"input": terms}),
    )?;
    let uri =
        reply["ietf-subscribed-notifications:output"]["ietf-restconf-subscribed-notifications:uri"]
            .as_str();
    Ok(uri
        .and_then(|uri| uri.split_once("/restconf/"))
        .context("the agent gave the subscription no URL")?
        .1
        .to_owned())
}

fn lines(mut event: Value) -> Vec<String> {
    let Value::Object(mut members) = event["ietf-restconf:notification"].take() else {
        return Vec::new();
    };
    let time =
        format!("{:.23}", members.shift_remove("eventTime").as_ref().map(cell).unwrap_or_default());
    let each = |(name, content): (String, Value)| match content
        .pointer("/datastore-changes/yang-patch/edit")
        .and_then(Value::as_array)
    {
        Some(edits) => edits
            .iter()
            .map(|edit| {
                let value = edit["value"]
                    .as_object()
                    .and_then(|value| value.values().next())
                    .map(Value::to_string)
                    .unwrap_or_default();
                format!(
                    "{time}  {} {} {}",
                    cell(&edit["operation"]),
                    cell(&edit["target"]),
                    cell(&value.into())
                )
            })
            .collect(),
        None => vec![format!(
            "{time}  {} {}",
            name.rsplit(':').next().unwrap_or_default(),
            cell(&content)
        )],
    };
    members.into_iter().flat_map(each).collect()
}

pub(super) fn run(remote: &Remote, arguments: &Arguments) -> Result<()> {
    let (url, mut left) = (subscribe(remote, arguments)?, arguments.count.unwrap_or(u64::MAX));
    remote.runtime.block_on(async {
        let mut body = remote.open(Method::GET, &url, JSON, Empty::<Bytes>::new()).await?;
        eprintln!("Watching. Stop with Ctrl-C.");
        let (mut line, mut data) = (Vec::new(), Vec::new());
        while left > 0 {
            let frame =
                body.frame().await.and_then(Result::ok).ok_or_else(|| {
                    Failure::Unreachable("the agent has ended the stream".to_owned())
                })?;
            for piece in frame
                .data_ref()
                .into_iter()
                .flat_map(|bytes| bytes.split_inclusive(|&byte| byte == b'\n'))
            {
                line.extend_from_slice(piece);
                match &line[..] {
                    b"\n" if !data.is_empty() && left > 0 => {
                        let event: Value = serde_json::from_slice(&std::mem::take(&mut data))?;
                        let text = if arguments.common.json {
                            vec![event.to_string()]
                        } else {
                            lines(event)
                        };
                        text.iter()
                            .try_for_each(|line| writeln!(stdout(), "{}", line.trim_end()))?;
                        left -= 1;
                    }
                    [.., b'\n'] => {
                        data.extend_from_slice(line.strip_prefix(b"data:").unwrap_or_default())
                    }
                    _ => continue,
                }
                line.clear();
            }
        }
        Ok(())
    })
}
