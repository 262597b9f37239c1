import os
import signal
import subprocess

import pytest
from harness import (
    EFFECTIVE,
    EPHEMERAL,
    OPERATIONAL,
    OVERPANE,
    ROOT,
    RUNNING,
    eventually,
    output,
    routes,
    run,
)
from routing import INTERFACES, PREFIX, add, becomes, call, interface, rib, route, status

LINUX = ("--dataplane", "linux")


@pytest.fixture
def agent(network, make_agent):
    agent = make_agent().start(*LINUX)
    for n in (1, 2, 3):
        agent.admin.merge(
            RUNNING,
            interface(f"to{n}", f"192.11.{n}.1/24") | rib(route(1, PREFIX, f"192.11.{4 - n}.2")),
        ).expect()
    agent.admin.merge(RUNNING, rib(route(2, PREFIX, "192.11.3.2", 20))).expect()
    becomes(agent.admin, 1, "active installed")
    becomes(agent.admin, 2, "active uninstalled higher-route-preference")
    return agent


class Monitor:
    """What `ip monitor route` shows between two routes of its own."""

    def __init__(self, network):
        self.network, self.process = (
            network,
            subprocess.Popen(["ip", "-4", "monitor", "route"], stdout=subprocess.PIPE, text=True),
        )
        eventually(
            lambda: f" {self.process.pid} " in output("cat", "/proc/net/netlink").replace("\t", " ")
        )

    def lines(self):
        self.network.ip("route add blackhole 203.0.113.255/32")
        seen = []
        while "203.0.113.255" not in (line := self.process.stdout.readline()):
            seen.append(line)
        self.process.kill()
        self.process.communicate()
        return seen


def addresses(network, link):
    return [
        address["local"]
        for found in network.ip(f"-4 address show {link}")
        for address in found["addr_info"]
    ]


def test_figure_12_moves_packets_and_loses_none(agent, network):
    low, high, gone = (
        agent.restconf("low"),
        agent.restconf("high"),
        {"route-list": [{"route-index": "1"}]},
    )
    assert network.answering() == 1
    ping = subprocess.Popen(
        ["ping", "-i0.002", "-c20000", "128.2.0.1"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    replies, monitor = [], Monitor(network)
    try:
        for step, n in [
            (lambda: None, 1),
            (lambda: add(low, route(1, PREFIX, "192.11.2.2")), 2),
            (lambda: add(high, route(1, PREFIX, "192.11.3.2")), 3),
            (lambda: call(high, "route-delete", routes=gone), 1),
        ]:
            step()
            assert network.ours()[PREFIX]["gateway"] == f"192.11.{n}.2"
            while not replies or f"ttl=10{n}" not in replies[-1]:
                replies.append(ping.stdout.readline() or pytest.fail("the ping ended"))
    finally:
        ping.kill()
        ping.communicate()
    numbers = sorted(
        int(line.split("icmp_seq=")[1].split()[0])
        for line in replies[1:]
        if "ttl=" in line or pytest.fail(line)
    )
    assert numbers == list(range(1, len(numbers) + 1))
    assert [line.split()[2] for line in monitor.lines()] == [
        "192.11.2.2",
        "192.11.3.2",
        "192.11.1.2",
    ]


@pytest.mark.parametrize("end", ["ours", "theirs"])
def test_a_link_that_goes_down_moves_traffic_to_the_backup(agent, network, end):
    def set_link(state):
        return (
            network.ip(f"link set to1 {state}")
            if end == "ours"
            else network.at(1, f"ip link set router {state}")
        )

    events = agent.admin.subscribe()
    set_link("down")
    told = {
        change["route-index"]: change["route-installed-state"]
        for change in (events.until("route-change") for _ in range(2))
    }
    assert (told, network.answering()) == (
        {"1": "ietf-i2rs-rib:uninstalled", "2": "ietf-i2rs-rib:installed"},
        3,
    )
    set_link("up")
    becomes(agent.admin, 1, "active installed")
    assert network.answering() == 1


def test_reloading_rib_under_a_full_table_touches_nothing(agent, network):
    agent.admin.merge(EPHEMERAL, routes(range(3, 100_003), {"ipv4-address": "192.11.2.2"})).expect()
    assert output("ip", "route", "show", "proto", "213").count("\n") == 100_001
    monitor = Monitor(network)
    agent.ok("plugin", "reload", "rib")
    assert monitor.lines() == []


@pytest.mark.parametrize("ending", ["kill", "stop"])
def test_a_restart_keeps_what_is_local_and_undoes_what_is_ephemeral(agent, network, ending):
    network.ip("route add 10.7.0.0/16 via 192.11.2.2")
    network.ip("link add spare type veth peer name other")
    low = agent.restconf("low")
    add(low, route(7, "10.7.0.0/16", "192.11.3.2"))
    for document in [
        interface("to2", "198.51.100.1/24"),
        interface("spare", **{"ietf-ip:ipv4": {"mtu": 1400}}),
    ]:
        low.merge(EPHEMERAL, document).expect()
    eventually(lambda: network.ip("link show spare")[0]["mtu"] == 1400)
    monitor = Monitor(network)
    getattr(agent, ending)()
    assert ("10.7.0.0/16" in network.ours()) == (ending == "kill")
    agent.start(*LINUX)
    assert (list(network.ours()), addresses(network, "to2")) == ([PREFIX], ["192.11.2.1"])
    assert (
        network.ip("link show spare")[0]["mtu"],
        "UP" in network.ip("link show spare")[0]["flags"],
    ) == (1500, False)
    assert [route["gateway"] for route in network.ip("route show 10.7.0.0/16")] == ["192.11.2.2"]
    assert not [line for line in monitor.lines() if PREFIX in line or "192.11.1." in line]
    assert "198.51.100.1" not in agent.admin.send("GET", EFFECTIVE).text


def test_what_is_done_behind_its_back_is_put_right(agent, network):
    network.ip(f"route delete {PREFIX}")
    eventually(lambda: PREFIX in network.ours())
    network.ip("address delete 192.11.1.1/24 dev to1")
    eventually(
        lambda: (
            addresses(network, "to1")
            and network.ours().get(PREFIX, {}).get("gateway") == "192.11.1.2"
        )
    )

    # While the agent is stopped its socket overruns, and the deletion is among what it misses.
    flood = "".join(f"route add blackhole 10.{n >> 8}.{n & 255}.0/24\n" for n in range(5000))
    os.kill(agent.process.pid, signal.SIGSTOP)
    output("ip", "-batch", "-", input=f"{flood}route delete {PREFIX}\n")
    assert any(
        line.split()[8] != "0" for line in output("cat", "/proc/net/netlink").splitlines()[1:]
    )
    os.kill(agent.process.pid, signal.SIGCONT)
    eventually(lambda: PREFIX in network.ours())
    assert len(network.ip("route show type blackhole")) == 5000


def test_a_refusal_is_in_the_status_and_anothers_route_stays(agent, network):
    network.ip("route add blackhole 10.7.0.0/16 metric 24")
    events = agent.admin.subscribe()
    add(
        agent.admin,
        route(7, "10.7.0.0/16", "192.11.3.2"),
        route(8, "10.8.0.0/16", "192.11.3.255"),
        route(9, "10.8.0.0/16", "192.11.3.2", 20),
        route(10, "10.9.0.0/16", "203.0.113.1"),
    )
    refused = "inactive uninstalled unresolved-nexthop"
    assert [status(agent.admin, n) for n in (7, 8, 9, 10)] == [
        f"{refused} File exists",
        f"{refused} Nexthop has invalid gateway",
        "active installed",
        refused,
    ]
    while (told := events.until("route-change"))["route-index"] != "7":
        pass
    assert told["route-installed-state"] == "ietf-i2rs-rib:uninstalled"
    agent.admin.call("overpane-i2rs:withdraw").expect()
    assert (list(network.ours()), len(network.ip("route show 10.7.0.0/16"))) == ([PREFIX], 1)


def test_foreign_addresses_are_learned_and_left_alone(agent, network):
    network.ip("address add 203.0.113.1/24 dev to1")
    url = f"{OPERATIONAL}/{INTERFACES}/interface=to1/ietf-ip:ipv4/address=203.0.113.1?with-origin"
    assert eventually(lambda: agent.admin.read(url))[0]["@"] == {
        "ietf-origin:origin": "ietf-origin:learned"
    }
    agent.admin.merge(EPHEMERAL, interface("to1", "203.0.113.1/24")).expect()
    agent.admin.call("overpane-i2rs:withdraw").expect()
    network.answering()
    assert int(agent.admin.read(f"data/{INTERFACES}/interface=to1/statistics/out-octets")) > 0
    agent.admin.send("DELETE", f"data/{INTERFACES}/interface=to1").expect()
    assert addresses(network, "to1") == ["203.0.113.1"]


def test_without_the_capability_start_up_says_so(network, make_agent):
    done = run(
        "setpriv", "--bounding-set=-net_admin", OVERPANE, "serve", make_agent().folder, *LINUX
    )
    assert done.returncode == 1 and "CAP_NET_ADMIN" in done.stderr


def test_the_lab_prints_what_its_guide_shows(network):
    _, command, _, shown, *_ = (ROOT / "docs/lab.md").read_text().split("```")
    printed = output(*command.split()[1:], "-s", f"OVERPANE={OVERPANE}", cwd=ROOT)
    assert printed.split() == shown.split()[1:]
