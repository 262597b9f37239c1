//! NETCONF through a program's standard streams, and Debian's netconfd for comparison.

use std::io::{BufRead, BufReader, Write};
use std::ops::Range;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use overpane_harness::{Agent, eventually, rib};
use serde_json::Value;

use crate::{medians, show, start, timed};

const BASE: &str = "urn:ietf:params:xml:ns:netconf:base:1.0";
pub(crate) const RIB: &str = "urn:ietf:params:xml:ns:yang:ietf-i2rs-rib";

/// A process that ends when it is dropped.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub(crate) struct Session(Process, BufReader<ChildStdout>);

impl Session {
    fn over(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let replies = BufReader::new(child.stdout.take().unwrap());
        let mut session = Self(Process(child), replies);
        session.exchange(&format!(r#"<?xml version="1.0" encoding="UTF-8"?><hello xmlns="{BASE}"><capabilities><capability>urn:ietf:params:netconf:base:1.0</capability></capabilities></hello>"#));
        session
    }

    pub(crate) fn to(agent: &Agent, client: &str) -> Self {
        let endpoints: Value =
            serde_json::from_slice(&std::fs::read(agent.file("run/endpoints.json")).unwrap())
                .unwrap();
        let mut ssh = Command::new("ssh");
        ssh.args(
            "-F none -oBatchMode=yes -oIdentitiesOnly=yes -c aes256-gcm@openssh.com".split(' '),
        );
        ssh.arg(format!("-oUserKnownHostsFile={}", agent.file("pki/known_hosts").display()));
        ssh.arg("-i").arg(agent.file(&format!("clients/{client}/ssh_key")));
        Self::over(ssh.args([
            &format!("ssh://{client}@{}", endpoints["netconf-ssh"].as_str().unwrap()),
            "-s",
            "netconf",
        ]))
    }

    fn exchange(&mut self, message: &str) -> String {
        let (input, mut reply) = (self.0.0.stdin.as_mut().unwrap(), Vec::new());
        input.write_all(format!("{message}]]>]]>").as_bytes()).unwrap();
        while !reply.ends_with(b"]]>]]>") {
            assert!(self.1.read_until(b'>', &mut reply).unwrap() > 0, "the session ended");
        }
        String::from_utf8(reply).unwrap()
    }

    /// Times an operation, whose reply must hold `expected` this many times.
    pub(crate) fn call(&mut self, operation: &str, expected: &str, count: usize) -> Duration {
        let (message, mut reply) = (
            format!(
                r#"<?xml version="1.0" encoding="UTF-8"?><rpc xmlns="{BASE}" message-id="1">{operation}</rpc>"#
            ),
            String::new(),
        );
        let time = timed(|| reply = self.exchange(&message));
        assert_eq!(reply.matches(expected).count(), count, "{reply:.1000}");
        time
    }

    pub(crate) fn edit(&mut self, datastore: &str, config: &str) -> Duration {
        self.call(&format!("<edit-config><target><{datastore}/></target><config>{config}</config></edit-config>"), "<ok/>", 1)
    }
}

/// The same as [`rib::table`], in XML.
pub(crate) fn table(indexes: Range<u64>) -> String {
    fn content(value: &Value) -> String {
        let Value::Object(members) = value else { return value.to_string().replace('"', "") };
        let (keys, others): (Vec<_>, Vec<_>) =
            members.iter().partition(|(name, _)| *name == "route-index");
        keys.iter()
            .chain(&others)
            .map(|(name, value)| format!("<{name}>{}</{name}>", content(value)))
            .collect()
    }
    let routes: String = indexes
        .map(|index| format!("<route-list>{}</route-list>", content(&rib::numbered(index))))
        .collect();
    format!(
        r#"<routing-instance xmlns="{RIB}"><rib-list><name>main</name><address-family>ipv4-address-family</address-family>{routes}</rib-list></routing-instance>"#
    )
}

fn load_and_add(mut session: Session, size: u64) -> [Duration; 2] {
    let times = [0..size, size..size + 1].map(|indexes| session.edit("running", &table(indexes)));
    session.call(
        "<get-config><source><running/></source></get-config>",
        "</route-index>",
        size as usize + 1,
    );
    times
}

fn in_netconfd(size: u64) -> [Duration; 2] {
    let home = tempfile::tempdir().unwrap();
    for source in overpane_schema::Source::built_in().iter().filter(|source| {
        ["ietf-i2rs-rib", "ietf-interfaces"].iter().any(|name| source.file.starts_with(name))
    }) {
        std::fs::write(home.path().join(&source.file), &*source.text).unwrap();
    }
    let (socket, user) =
        (home.path().join("socket"), std::env::var("USER").unwrap_or("root".to_owned()));
    let mut daemon = Command::new("/usr/sbin/netconfd");
    daemon.args(
        "--module=ietf-i2rs-rib --target=running --no-startup --with-startup=true --port=18830"
            .split(' '),
    );
    daemon.args([
        format!("--modpath={}:/usr/share/yuma/modules", home.path().display()),
        format!("--superuser={user}"),
        format!("--ncxserver-sockname={}", socket.display()),
    ]);
    let _daemon = Process(
        daemon
            .env("HOME", home.path())
            .current_dir(home.path())
            .stdout(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("netconfd to listen", || socket.exists().then_some(()));
    let mut subsystem = Command::new("/usr/sbin/netconf-subsystem");
    subsystem.arg(format!("--ncxserver-sockname=18830@{}", socket.display()));
    load_and_add(
        Session::over(
            subsystem.env("USER", user).env("SSH_CONNECTION", "127.0.0.1 40000 127.0.0.1 18830"),
        ),
        size,
    )
}

pub(crate) fn compare() {
    for size in [1000, 3000] {
        let times = medians(3, |_| {
            let agent = start();
            let ([ours, our_one], [theirs, their_one]) =
                (load_and_add(Session::to(&agent, "admin"), size), in_netconfd(size));
            [ours, theirs, our_one, their_one]
        });
        for (what, time) in [
            format!("load {size} into running"),
            "  netconfd".to_owned(),
            "then add one".to_owned(),
            "  netconfd".to_owned(),
        ]
        .iter()
        .zip(times)
        {
            show(what, time);
        }
    }
}
