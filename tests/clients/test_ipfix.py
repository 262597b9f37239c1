"""IPFIX, decoded by libfixbuf's ipfixDump."""

import re
import socket

import pytest
from harness import PATIENCE, RUNNING, eventually, free_port, output

IPFIX = "overpane-agent:ipfix"
TEMPERATURE = {
    "id": 300,
    "path": "/",
    "field": [{"leaf": "thermostat:actual-temp", "element": 1, "enterprise": 32473, "length": 2}],
}
SESSIONS = {
    "id": 301,
    "path": "/overpane-agent:plugins/installed",
    "field": [
        {"leaf": "name", "element": 96, "length": 65535},
        {"leaf": "counters/loads", "element": 3},
    ],
}


def export(agent, port, **settings):
    collector = {"name": "c", "host": "127.0.0.1", "port": port, "interval": 1} | settings
    agent.admin.merge(RUNNING, {IPFIX: {"collector": [collector]}}).expect()


def decoded(tmp_path, messages):
    (tmp_path / "records").write_bytes(b"".join(messages))
    text = output("ipfixDump", "--in", tmp_path / "records")
    assert "out of sequence" not in text
    return [
        dict(re.findall(r"\(\S+\) +(\S+) : (?:\(len: \d+\) )?(.*)", record))
        for record in text.split("--- data record")[1:]
    ]


def over_tcp(listener):
    with listener.accept()[0] as connection:
        stream = connection.makefile("rb")
        while head := stream.read(4):
            yield head + stream.read(int.from_bytes(head[2:], "big") - 4)


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_interface_counters_and_mapped_state_are_decoded(network, make_agent, tmp_path, transport):
    agent = make_agent().start("--dataplane", "linux")
    with socket.socket(
        type=socket.SOCK_DGRAM if transport == "udp" else socket.SOCK_STREAM
    ) as collector:
        collector.bind(("127.0.0.1", 0))
        collector.settimeout(PATIENCE)
        messages = (
            iter(lambda: collector.recv(65535), b"")
            if transport == "udp"
            else collector.listen() or over_tcp(collector)
        )
        (before,) = network.ip("-s link show lo")
        export(
            agent, collector.getsockname()[1], transport=transport, template=[TEMPERATURE, SESSIONS]
        )
        taken = [next(messages) for _ in range(7)]
    (after,) = network.ip("-s link show lo")
    records = decoded(tmp_path, taken)
    links = {record["interfaceName"]: record for record in records if "interfaceName" in record}
    assert set(links) == {"lo", "to1", "to2", "to3"} and links["lo"]["ingressInterface"] == "1"
    for element, side, counter in [
        ("octetTotalCount", "rx", "bytes"),
        ("postOctetTotalCount", "tx", "bytes"),
        ("ingressUnicastPacketTotalCount", "rx", "packets"),
        ("egressUnicastPacketTotalCount", "tx", "packets"),
    ]:
        assert (
            before["stats64"][side][counter]
            < int(links["lo"][element])
            <= after["stats64"][side][counter]
        )
    assert {
        (record.get("applicationName"), record.get("deltaFlowCount")) for record in records
    } >= {("rib", "1")}
    assert taken[1][16:18] + taken[1][-2:] == (300).to_bytes(2, "big") + (65).to_bytes(2, "big")
    assert max(map(len, taken)) <= 512


def test_a_collector_that_is_away_and_a_wrong_template_show_in_state(agent):
    def error():
        return agent.admin.read(f"data/{IPFIX}/collector=c/status/last-error") or ""

    wrong = {
        "id": 300,
        "path": "/overpane-agent:clients/client",
        "field": [{"leaf": "password", "element": 1}],
    }
    export(agent, port := free_port(), transport="tcp", template=[wrong], **{"retry-interval": 0})
    eventually(lambda: "refused" in error())
    with socket.create_server(("127.0.0.1", port)):
        eventually(lambda: "neither a leaf of state nor a key" in error())


def test_a_signed_value_that_does_not_fit_is_dropped_and_a_lost_collector_is_not_hounded(agent):
    module = "module d { namespace d; prefix d; list d { key k; leaf k { type int32; } } }"
    (agent.scratch / "d.yang").write_text(module)
    agent.ok("plugin", "install", agent.scratch / "d.yang")
    agent.admin.merge(RUNNING, {"d:d": [{"k": -56}, {"k": 200}]}).expect()
    template = {"id": 300, "path": "/d:d", "field": [{"leaf": "k", "element": 1, "length": 1}]}
    with socket.create_server(("127.0.0.1", 0)) as collector:
        collector.settimeout(PATIENCE)
        settings = {"transport": "tcp", "template": [template], "interface-counters": False}
        export(agent, collector.getsockname()[1], **settings)
        messages = over_tcp(collector)
        _, data = next(messages), next(messages)
        assert data[28:] == b"\xc8"
        messages.close()
        collector.settimeout(1.5)
        with pytest.raises(TimeoutError):
            collector.accept()
