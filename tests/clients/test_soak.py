"""Kills under writes, and then a mixed load. `make soak` sets SOAK, for the long form."""

import base64
import http.client
import os
import random
import shutil
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Event

import pytest
from harness import (
    EFFECTIVE,
    EPHEMERAL,
    OVERPANE,
    ROOT,
    RUNNING,
    config,
    eventually,
    output,
    routes,
    temp,
)
from wire import END, connect, hello, message, receive

IS_LONG = "SOAK" in os.environ
KILLS, SESSIONS, SECONDS = (200, 200, 600) if IS_LONG else (6, 20, 6)
WRITERS, SLOTS = 4, 50
ROUTES = "ietf-i2rs-rib:routing-instance/rib-list=main/route-list"


@pytest.fixture
def upgrades(agent):
    """Two versions of a plugin, and two revisions of a module, which has its rows written anew."""
    project, packages = agent.scratch / "rib", []
    shutil.copytree(ROOT / "plugins/rib/yang", project / "yang")
    for number in (1, 2):
        (project / "plugin.toml").write_text(
            (ROOT / "plugins/rib/plugin.toml").read_text().replace("0.1.0", f"0.1.{number}")
        )
        output(
            OVERPANE, "plugin", "pack", project, "--component", agent.folder / "plugins/rib.wasm"
        )
        module = (
            (agent.folder / "plugins/workshop.yang")
            .read_text()
            .replace("  i2rs:ephemeral", f"  revision 2026-01-0{number};\n  i2rs:ephemeral", 1)
        )
        packages += [(project / "dist/rib.wasm").read_bytes(), module.encode()]
    return [{"package": base64.b64encode(package).decode()} for package in packages]


def test_no_acknowledged_write_is_lost_to_a_kill(agent, upgrades):
    chance, known, doubtful, acknowledged, installed = random.Random(1), {}, {}, [], []

    def write(writer, client):
        with suppress(OSError, http.client.HTTPException):
            while True:
                slot, value = writer * SLOTS + chance.randrange(SLOTS), chance.randrange(1 << 32)
                doubtful[slot] = value
                tools = {"tools": {"tool": [{"name": str(slot), "kind": str(value)}]}}
                client.merge(
                    RUNNING, routes([slot], preference=value) | {"workshop:workshop": tools}
                ).expect()
                known[slot] = doubtful.pop(slot)
                acknowledged.append(slot)

    def upgrade(client):
        with suppress(OSError, http.client.HTTPException):
            while True:
                installed.append(
                    client.call("overpane-agent:install-plugin", chance.choice(upgrades))
                    .expect()
                    .status
                )

    for _ in range(KILLS):
        count = len(acknowledged)
        with ThreadPoolExecutor(WRITERS + 1) as pool:
            work = [
                pool.submit(write, writer, agent.restconf("admin")) for writer in range(WRITERS)
            ] + [pool.submit(upgrade, agent.restconf("admin"))]
            try:
                eventually(lambda count=count: len(acknowledged) > count)
                time.sleep(chance.random())
            finally:
                agent.kill()
            assert [one.result() for one in work]
        agent.start().ok("status")
        stored = {
            int(route["route-index"]): route["route-attributes"]["route-preference"]
            for route in agent.admin.read(f"{RUNNING}/{ROUTES}")
        }
        tools = agent.admin.read(f"{RUNNING}/workshop:workshop/tools/tool")
        assert stored == {
            int(tool["name"]): int(tool["kind"]) for tool in tools if tool["name"].isdigit()
        }
        known |= {slot: value for slot, value in doubtful.items() if stored.get(slot) == value}
        doubtful.clear()
        assert stored == known and agent.admin.read(
            "data/overpane-agent:fib/table=254/route-count"
        ) == str(len(known))
    print(f"{KILLS} kills, {len(acknowledged)} acknowledged writes and {len(installed)} installs")


def test_a_mixed_load_leaks_nothing_and_leaves_the_fib_right(agent, upgrades, rogue):
    agent.ok("plugin", "install", rogue)
    # Small enough to be full before memory is first measured.
    agent.admin.merge(
        RUNNING,
        {"overpane-agent:notifications": {"replay-size": 1024, "mailbox-size": 1024}}
        | routes(range(1000, 2000)),
    ).expect()
    before, done, counts, samples = (
        agent.descriptors(),
        Event(),
        {"requests": 0, "upgrades": 0, "crashes": 0},
        [],
    )

    def restconf(chance, name):
        client = agent.restconf(name)
        while not done.wait(chance.random() / 2):
            index, hop = (
                chance.randrange(1500),
                {"ipv4-address": f"192.0.2.{chance.randrange(1, 9)}"},
            )
            match chance.randrange(20):
                case 0:
                    client.connection.close()
                case 1:
                    client.subscribe().close()
                case 2 | 3 | 4 | 5:
                    client.send("DELETE", f"{EPHEMERAL}/{ROUTES}={index}").expect(204, 404, 409)
                case 6 | 7 | 8:
                    client.send("GET", f"data/{ROUTES}={index}").expect(200, 404)
                case _:
                    client.merge(
                        RUNNING if name == "admin" else EPHEMERAL, routes([index], hop)
                    ).expect(204, 409)
            counts["requests"] += 1
        client.connection.close()

    def netconf(chance, name):
        with connect(agent, name) as tls:
            receive(tls)
            tls.sendall(hello("1.0"))
            while not done.wait(chance.random()):
                tls.sendall(
                    message(
                        f"<edit-config><target><ephemeral/></target>{config(temp(chance.randrange(60, 72)))}</edit-config>"
                    )
                    + END
                )
                reply = receive(tls)
                assert b"<ok/>" in reply or b"outranked" in reply, reply
                counts["requests"] += 1

    def disturb():
        client = agent.restconf("admin")
        while not done.wait(1):
            client.call("overpane-agent:install-plugin", upgrades[counts["upgrades"] % 4]).expect()
            client.call("overpane-agent:reload-plugin", {"name": "rogue"}).expect()
            client.merge(
                EPHEMERAL, {"rogue:box": {"item": [{"name": "a", "on-apply": "panic"}]}}
            ).error(500, "plugin-trapped")
            counts["upgrades"] += 1
            counts["crashes"] += 1
        client.connection.close()

    with ThreadPoolExecutor(SESSIONS + 1) as pool:
        names = ["low", "peer", "high", "low", "high", "peer", "admin"]
        work = [
            pool.submit([restconf, netconf][at % 2], random.Random(at), names[at % 7])
            for at in range(SESSIONS)
        ] + [pool.submit(disturb)]
        try:
            while (len(samples) < SECONDS or not counts["crashes"]) and not any(
                one.done() for one in work
            ):
                time.sleep(1)
                samples.append(
                    (
                        int(Path(f"/proc/{agent.process.pid}/statm").read_text().split()[1])
                        * 4096
                        / 2**20,
                        agent.descriptors(),
                    )
                )
        finally:
            done.set()
        assert [one.result() for one in work]

    wanted = {
        route["match"]["ipv4"]["dest-ipv4-prefix"]: route["nexthop"]["nexthop-base"].get(
            "ipv4-address"
        )
        for route in agent.admin.read(f"{EFFECTIVE}/{ROUTES}")
    }
    assert wanted == {
        route["prefix"]: route.get("next-hop", [{}])[0].get("address")
        for route in agent.admin.read("data/overpane-agent:fib/table=254/route")
    }
    eventually(lambda: agent.descriptors() <= before)
    quarter = len(samples) // 4
    early, late = (
        [statistics.median(column) for column in zip(*part, strict=True)]
        for part in (samples[quarter : 2 * quarter], samples[-quarter:])
    )
    print(f"{counts}; MiB and descriptors in the second quarter {early}, and in the last {late}")
    assert not IS_LONG or all(now < then * 1.1 for then, now in zip(early, late, strict=True))
