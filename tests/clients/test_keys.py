"""Listeners, the keystore and the truststore, changed while serving."""

import json
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
from harness import (
    EPHEMERAL,
    RUNNING,
    TEMP,
    Restconf,
    config,
    eventually,
    free_port,
    output,
    run,
    temp,
)
from pki import Holder

SERVER = "overpane-agent:server"


@pytest.fixture
def authority(tmp_path):
    return Holder(tmp_path / "authority")


def presented(agent, tls):
    client = Restconf(agent.endpoints["restconf"], tls)
    client.send("GET", "yang-library-version").expect()
    return ssl.DER_cert_to_PEM_cert(client.connection.sock.getpeercert(True))


def test_a_certificate_rotates_under_load_and_no_request_fails(agent, authority, tmp_path):
    tls, done, session = agent.tls("low"), Event(), agent.netconf("high", "tls")
    tls.load_verify_locations(cadata=authority.pem)
    seen = set()

    def write():
        client, count = Restconf(agent.endpoints["restconf"], tls), 0
        client.connection.connect()
        first = client.connection.sock
        while not done.is_set():
            client.shop(EPHEMERAL, settings={"motto": str(count := count + 1)}).expect()
            seen.add(presented(agent, tls))
        assert client.connection.sock is first

    with ThreadPoolExecutor(3) as pool:
        writers = [pool.submit(write) for _ in range(3)]
        try:
            eventually(lambda: seen)
            for number in range(3):
                own = Holder(tmp_path / f"agent{number}", authority)
                agent.ok("rotate", *own.files)
                assert presented(agent, tls) == own.pem
                eventually(lambda pem=own.pem: pem in seen)
        finally:
            done.set()
        assert [writer.result() for writer in writers] and len(seen) == 4
    session.edit_config(config(temp(70)), target="ephemeral")

    stranger = Holder(tmp_path / "stranger", authority)
    assert (
        "not that of the certificate"
        in agent.command("rotate", stranger.files[0], own.files[1]).stderr
    )
    keys = agent.admin.read("data/overpane-agent:keystore/key")
    assert len(keys) == 3
    agent.admin.call("overpane-agent:remove-key", {"name": keys[2]["name"]}).error(409, "in-use")
    agent.admin.call(
        "overpane-agent:add-key", {"name": "k", "private-key": "x" + own.secret}
    ).error(400, "invalid-value")
    everything = agent.admin.send("GET", "data").text
    agent.stop()
    everything += (
        agent.log()
        + agent.ok("trace", "--json")
        + (agent.folder / "state/running.redb").read_text("latin-1")
    )
    assert own.pem.split()[2] in everything and own.secret.split()[4] not in everything
    secrets = [
        file
        for file in agent.folder.rglob("*")
        if file.is_file() and file.suffix != ".wasm" and b"PRIVATE KEY-" in file.read_bytes()
    ]
    assert len(secrets) > 8 and {file.stat().st_mode & 0o777 for file in secrets} == {0o600}
    assert presented(agent.start(), tls) == own.pem


def test_a_host_key_rotates_and_sessions_stay(agent, tmp_path):
    session = agent.netconf()
    for name in ("one", "two"):
        output("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / name)
        agent.ok("rotate", tmp_path / name)
        offered = output("ssh-keyscan", "-p", agent.port("netconf-ssh"), "127.0.0.1")
        assert offered.split()[2:] == (tmp_path / f"{name}.pub").read_text().split()[1:2]
        assert offered.split()[2] in (agent.folder / "pki/known_hosts").read_text()
    session.edit_config(config(temp(70)), target="ephemeral")


def test_the_operators_authority_takes_the_place_of_the_agents_own(agent, authority, tmp_path):
    own, low = Holder(tmp_path / "own", authority), Holder(tmp_path / "low", authority)
    trust = {"authority": [{"name": "ours", "certificates": "no"}]}
    assert (
        "no PEM"
        in agent.admin.merge(RUNNING, {"overpane-agent:truststore": trust}).error(
            400, "invalid-value"
        )["error-message"]
    )
    trust["authority"][0]["certificates"] = authority.pem
    agent.admin.merge(
        RUNNING, {"overpane-agent:truststore": trust, SERVER: {"client-authority": ["ours"]}}
    ).expect()
    agent.ok("rotate", *own.files)
    remote = [
        "--url",
        f"https://{agent.endpoints['restconf']}",
        "--ca",
        authority.files[1],
        "--keys",
    ]
    agent.ok("set", "-e", TEMP, 70, *remote, low.folder)
    assert agent.command("get", TEMP, *remote, agent.folder / "clients/low").returncode == 6
    assert "owned by low" in agent.ok("why", TEMP)


def test_a_certificate_near_its_expiry_is_announced(agent, authority, tmp_path):
    events = agent.admin.subscribe()
    agent.ok("rotate", *Holder(tmp_path / "fine", authority, days=31).files)
    agent.ok("rotate", *(short := Holder(tmp_path / "short", authority, days=29)).files)
    notice = events.until("certificate-expiring")
    assert notice["expires"][:19] == short.certificate.not_valid_after_utc.isoformat()[:19]
    agent.ok("rotate", *Holder(tmp_path / "past", authority, days=-1).files)
    eventually(
        lambda: (
            "has expired"
            in str(json.loads(agent.command("status", "--json").stdout).get("trouble"))
        )
    )


def test_listeners_come_and_go_and_their_sessions_stay(agent):
    url, port = f"data/{SERVER}/listener=more", free_port()
    with socket.create_server(("127.0.0.1", port)):
        agent.admin.send(
            "PUT",
            url,
            {"listener": [{"protocol": "restconf", "address": "127.0.0.1", "port": port}]},
        ).expect()
        eventually(lambda: "in use" in (agent.admin.read(f"{url}/status/last-error") or ""))
    eventually(lambda: agent.admin.read(f"{url}/status/state") == "connected")
    client = Restconf(f"127.0.0.1:{port}", agent.tls("low"))
    assert port in [
        one["port"]
        for one in client.read("data/ietf-yang-library:yang-library/overpane-agent:i2rs/endpoint")
    ]
    agent.admin.send("DELETE", url).expect()
    eventually(lambda: run("ss", "-Hltn", f"sport = {port}").stdout == "")
    client.merge(EPHEMERAL, {TEMP: 70}).expect()
