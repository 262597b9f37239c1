//! Routes into the kernel, in a network namespace of the benchmark's own.

use std::process::Command;

use overpane_harness::{Run, rib};

use crate::{EPHEMERAL, OVERPANE, ROUTES, RUNS, load, medians, ratio, show, timed};

/// The argument that this program gets once it is in the namespace.
pub(crate) const INSIDE: &str = "--in-namespace";

pub(crate) fn run() {
    let status = Command::new("unshare")
        .args(["--map-root-user", "--net"])
        .arg(std::env::current_exe().unwrap())
        .arg(INSIDE)
        .status();
    assert!(status.unwrap().success(), "it takes the right to make namespaces");
}

fn ip(words: &str) -> String {
    Run::of(Command::new("ip").args(words.split(' '))).ok()
}

pub(crate) fn measure() {
    assert_eq!(ip("-oneline link show up"), "", "this is not a new namespace");
    for words in [
        "link set lo up",
        "link add near type veth peer name far",
        "link set near up",
        "link set far up",
        "address add 192.0.2.254/24 dev near",
    ] {
        ip(words);
    }
    let lines = (0..ROUTES).map(rib::numbered).map(|route| {
        format!(
            "route add {} via {}\n",
            route["match"]["ipv4"]["dest-ipv4-prefix"],
            route["nexthop"]["nexthop-base"]["ipv4-address"]
        )
    });
    let (file, table) = (tempfile::NamedTempFile::new().unwrap(), rib::table(0..ROUTES));
    std::fs::write(&file, lines.collect::<String>()).unwrap();
    let installed = || ip("route show scope global").lines().count() as u64;
    let [ours, theirs] = medians(RUNS, |_| {
        let mut agent = OVERPANE.init(&["low:1"]);
        agent.start_with(&["--dataplane", "linux"]);
        assert_eq!(installed(), 0);
        let ours = load(&agent.client("low"), EPHEMERAL, &table);
        assert_eq!(installed(), ROUTES);
        agent.stop();
        let theirs = timed(|| ip(&format!("-batch {}", file.path().display())));
        assert_eq!(installed(), ROUTES);
        for words in ["link set near down", "link set near up"] {
            ip(words);
        }
        [ours, theirs]
    });
    show("load 100,000 into the kernel", ours);
    show("ip -batch", theirs);
    ratio("  the one / the other", ours, theirs, 1.25);
}
