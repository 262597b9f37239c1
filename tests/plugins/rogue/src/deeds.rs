//! What a script can say.

use std::hint::black_box;
use std::io::{Read, Write};
use std::str::FromStr;
use std::time::Duration;

use overpane_sdk::bindings::overpane::plugin::host as raw;
use overpane_sdk::fib::{Action, Table};
use overpane_sdk::net::Connection;
use overpane_sdk::{Error, Learned, Result, View, host, links, store};

use crate::{first_word, log, path, wasi};

/// Does each deed until one fails, and gives what the last came to.
pub(crate) fn run(script: &str, view: &View) -> Result<String> {
    let mut deeds = script.split(';').map(str::trim).filter(|deed| !deed.is_empty());
    deeds.try_fold(String::new(), |_, deed| perform(deed, view))
}

fn perform(deed: &str, view: &View) -> Result<String> {
    let (verb, rest) = first_word(deed);
    let (first, second) = first_word(rest);
    match verb {
        "try" => match perform(rest, view) {
            Ok(result) => log(&format!("did {rest}: {result}")),
            Err(error) => log(&format!("could not {rest}: {error}")),
        },
        "repeat" => {
            let done = (0..parse::<u32>(first)?).filter(|_| perform(second, view).is_ok());
            return Ok(done.count().to_string());
        }

        "refuse" => return Err(Error::invalid_value("it would rather not").with_app_tag(rest)),
        "panic" => panic!("told to panic"),
        "loop" => while black_box(true) {},
        "sleep" => wasi::sleep(Duration::from_secs(3600)),
        "hog" => loop {
            black_box(Vec::<u8>::with_capacity(1 << 20).leak());
        },
        "recurse" => return Ok(recurse(0).to_string()),
        "say" => return Ok("x".repeat(parse(rest)?)),

        "log" => log(rest),
        "timer" => host::set_timer(0, Duration::from_millis(1))?,
        "notify" => raw::notify(&path(first), second)
            .map_err(|error| Error::new(error.tag, error.message))?,
        "get" => return Ok(view.get_json(&path(rest))?.unwrap_or_default()),
        "get-before" => return Ok(view.before().get_json(&path(rest))?.unwrap_or_default()),

        "route" => Table(parse(first)?).install(parse(second)?, &Action::Discard)?,
        "store" => store::set(first, &vec![0; parse(second)?])?,
        "learn" => {
            let mut learned = Learned::default();
            if !first.is_empty() {
                learned.put_json(path(first), second.to_owned());
            }
            learned.publish()?;
        }
        "keys" => return Ok(store::keys()?.join(" ")),
        "set-mtu" => {
            let settings = links::Settings { mtu: Some(parse(second)?), ..Default::default() };
            links::configure(first, &settings)?;
        }
        "mtu" => {
            let link = links::all()?.into_iter().find(|link| link.name == rest);
            return Ok(link.map(|link| link.mtu.to_string()).unwrap_or_default());
        }
        "ask" => {
            let (mut connection, mut reply) = (Connection::open(first)?, String::new());
            connection.write_all(format!("{second}\n").as_bytes())?;
            connection.read_to_string(&mut reply)?;
            return Ok(reply);
        }

        "surroundings" => return Ok(wasi::surroundings()),
        "read" => return wasi::read(first, second),
        "write" => wasi::write(first, second)?,
        "dial" => wasi::dial(parse(rest)?)?,
        _ => return Err(Error::not_supported(format!("there is no deed {verb:?}"))),
    }
    Ok(String::new())
}

fn parse<T: FromStr>(text: &str) -> Result<T> {
    text.parse().map_err(|_| Error::invalid_value(format!("cannot read {text:?}")))
}

/// Its frames are on the engine's stack alone, so it does not run out of linear memory first.
#[inline(never)]
fn recurse(depth: u64) -> u64 {
    if depth == u64::MAX { 0 } else { recurse(depth + 1).rotate_left(7) ^ depth }
}
