//! `overpane trace`.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, ErrorKind, Write};

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};
use serde_json::Value;

use crate::path::Path;
use crate::remote::Which;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Only this client's records
    #[arg(long, value_name = "NAME")]
    client: Option<String>,
    /// Only those at, under or around this path, such as /thermostat:desired-temp
    #[arg(long)]
    path: Option<Path>,
    /// Only those from this time on: 2026-01-31T12:00:00Z, or 10m for ten minutes ago
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Timestamp>,
    /// Only those up to this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<Timestamp>,
    /// Print whole records, as JSON lines
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    which: Which,
}

fn time(text: &str) -> Result<Timestamp> {
    let ago = || Timestamp::now().checked_sub(text.parse::<SignedDuration>().ok()?.abs()).ok();
    text.parse()
        .ok()
        .or_else(ago)
        .context("give a time with its offset, or an age such as 90s, 10m or 2h")
}

fn paths(record: &Value) -> Vec<&str> {
    record["path"].as_array().into_iter().flatten().filter_map(Value::as_str).collect()
}

impl Arguments {
    fn selects(&self, record: &Value) -> bool {
        let time =
            |name: &str| record[name].as_str().and_then(|text| text.parse::<Timestamp>().ok());
        self.client.as_ref().is_none_or(|client| record["client-identity"] == *client)
            && self.path.as_ref().is_none_or(|wanted| {
                paths(record)
                    .iter()
                    .flat_map(|path| path.parse())
                    .any(|path| wanted.overlaps(&path))
            })
            && time("ending-timestamp") >= self.since
            && self.until.is_none_or(|until| time("starting-timestamp") <= Some(until))
    }
}

pub(crate) fn run(arguments: &Arguments) -> Result<()> {
    let (folder, mut out) =
        (arguments.which.folder()?.trace(), BufWriter::new(std::io::stdout().lock()));
    for path in overpane_trace::oldest_first(&folder)
        .context("there is no trace log until the agent has run")?
    {
        let file = match File::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            file => file.with_context(|| path.display().to_string())?,
        };
        for (number, line) in (1..).zip(BufReader::new(file).split(b'\n')) {
            let line = line?;
            let Ok(record) = serde_json::from_slice::<Value>(&line) else {
                eprintln!("warning: line {number} of {} is not a whole record", path.display());
                continue;
            };
            let text =
                |name: &str| record[name].as_str().filter(|text| !text.is_empty()).unwrap_or("-");
            match (arguments.selects(&record), arguments.json) {
                (false, _) => {}
                (_, true) => writeln!(out, "{}", String::from_utf8_lossy(&line))?,
                _ => {
                    let [time, client, operation, datastore, result] = [
                        "starting-timestamp",
                        "client-identity",
                        "requested-operation",
                        "datastore",
                        "result-code",
                    ]
                    .map(text);
                    writeln!(
                        out,
                        "{}",
                        format!(
                            "{time}  {client:10} {operation:19} {datastore:11} {result:13} {}",
                            paths(&record).join(" ")
                        )
                        .trim_end()
                    )?;
                }
            }
        }
    }
    Ok(out.flush()?)
}
