"""Call home, and zero-touch provisioning that ends in it."""

import base64
import http.client
import json
import socket
import ssl
import subprocess
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, pkcs7
from harness import (
    EPHEMERAL,
    NC,
    PATIENCE,
    RUNNING,
    TEMP,
    Restconf,
    config,
    eventually,
    free_port,
    notified,
    temp,
)
from ncclient import manager
from pki import Holder

CALLS = "overpane-agent:call-home"
SZTP = "ietf-sztp-bootstrap-server"


@pytest.fixture
def home():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE)
        yield listener


def calling(protocol, *ports, **settings):
    endpoints = [
        {"name": str(-at), "host": "127.0.0.1", "port": port} for at, port in enumerate(ports)
    ]
    return {
        CALLS: {
            "client": [{"name": "home", "protocol": protocol, "endpoint": endpoints} | settings]
        }
    }


def over_ssh(agent, connection, name):
    return manager.connect_ssh(
        host="127.0.0.1",
        sock=connection,
        username=name,
        key_filename=str(agent.folder / "clients" / name / "ssh_key"),
        timeout=PATIENCE,
        hostkey_b64=(agent.folder / "pki/ssh_host_key.pub").read_text().split()[1],
        allow_agent=False,
        look_for_keys=False,
    )


def test_ncclient_takes_a_call_and_another_after_a_restart(agent, home):
    agent.admin.merge(RUNNING, calling("netconf-ssh", free_port(), home.getsockname()[1])).expect()
    for boot in (1, 2):
        session = over_ssh(agent, home.accept()[0], "high")
        session.create_subscription()
        assert notified(session) == f"agent-starting(boot-count={boot})"
        assert agent.admin.read(f"{EPHEMERAL}/{TEMP}") is None
        session.edit_config(config(temp(70)), target="ephemeral")
        assert agent.admin.read(f"{EPHEMERAL}/{TEMP}") == 70
        status = agent.admin.read(f"data/{CALLS}/client=home/status")
        assert status["state"] == "connected" and "refused" in status["last-error"]
        agent.restart()
    session = over_ssh(agent, home.accept()[0], "high")
    agent.admin.send("DELETE", f"data/{CALLS}").expect()
    eventually(lambda: not session.connected)


def test_a_periodic_restconf_call_passes_over_an_endpoint_that_says_nothing(agent, home):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        agent.admin.merge(
            RUNNING,
            {"overpane-agent:limits": {"handshake-time": 2}}
            | calling("restconf", mute.getsockname()[1], home.getsockname()[1], period=1),
        ).expect()
        for degrees in (68, 69):
            agent.admin.merge(RUNNING, {TEMP: degrees}).expect()
            client = Restconf("localhost", None)
            client.connection = http.client.HTTPConnection("localhost")
            client.connection.sock = agent.tls("low").wrap_socket(
                home.accept()[0], server_hostname="localhost"
            )
            assert client.read(f"data/{TEMP}") == degrees
            client.connection.close()
    assert "did not authenticate" in agent.admin.read(f"data/{CALLS}/client=home/status/last-error")


def test_netconf_calls_over_tls_with_keep_alives(agent, home):
    port = home.getsockname()[1]
    agent.admin.merge(RUNNING, calling("netconf-tls", port, **{"keep-alive": 25})).expect()
    with agent.tls("low").wrap_socket(home.accept()[0], server_hostname="localhost") as tls:
        assert NC.encode() in tls.recv(4096)
        timer = eventually(
            lambda: subprocess.getoutput(f"ss -Htno 'dport = {port}'").partition("keepalive,")[2]
        )
        assert int(timer[:2]) <= 25


def der(tag, content):
    length = len(content).to_bytes(2, "big").lstrip(b"\0")
    return bytes([tag, 0x80 + len(length)] if len(content) > 127 else [tag]) + length + content


def encoded(data):
    return base64.b64encode(data if isinstance(data, bytes) else json.dumps(data).encode()).decode()


class Bootstrap(HTTPServer):
    """Conveys `information`, and notes who asked and what was reported."""

    def __init__(self, own, makers):
        super().__init__(("127.0.0.1", 0), Handler)
        self.socket = own.tls(makers, ssl.Purpose.CLIENT_AUTH).wrap_socket(
            self.socket, server_side=True
        )
        self.information, self.reports, self.devices, self.unwelcome = None, [], set(), None
        self.root = "/restconf"
        Thread(target=self.serve_forever, args=[0.02]).start()

    def onboard(self, configuration, **others):
        members = {
            "configuration-handling": "merge",
            "configuration": encoded(configuration),
        } | others
        self.information = json.dumps({"ietf-sztp-conveyed-info:onboarding-information": members})


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.server.root == "/restconf":
            return self.send_error(404)
        assert self.path == "/.well-known/host-meta"
        body = (
            f"<XRD><Link rel='up' href='/'/><Link rel='restconf' href='{self.server.root}'/></XRD>"
        )
        self.send_response(200)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body.encode())

    def do_POST(self):
        (members,) = json.loads(self.rfile.read(int(self.headers["Content-Length"]))).values()
        self.server.devices.add(self.connection.getpeercert()["subject"][0][0][1])
        if self.path == f"{self.server.root}/operations/{SZTP}:report-progress":
            self.server.reports.append(members["progress-type"])
            self.send_response(500 if members["progress-type"] == self.server.unwelcome else 204)
            return self.end_headers()
        assert self.path == f"{self.server.root}/operations/{SZTP}:get-bootstrapping-data"
        content = self.server.information.encode()
        kind = bytes.fromhex("2a864886f70d01091001") + bytes(
            [42 if content.startswith(b"<") else 43]
        )
        output = {
            "reporting-level": "verbose",
            "conveyed-information": encoded(der(0x30, der(6, kind) + der(0xA0, der(4, content)))),
        }
        body = json.dumps({f"{SZTP}:output": output}).encode()
        self.send_response(200)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)


def anchor_of(*chain):
    return encoded(pkcs7.serialize_certificates([one.certificate for one in chain], Encoding.DER))


@pytest.fixture
def field(make_agent, tmp_path):
    """A new agent, the server that it knows, and one under another authority."""
    makers, owners = Holder(tmp_path / "makers"), Holder(tmp_path / "owners")
    device = Holder(tmp_path / "SN-1", makers)
    servers = [
        Bootstrap(Holder(tmp_path / f"server{at}", authority), makers)
        for at, authority in enumerate((makers, owners))
    ]
    flags = [
        "--bootstrap",
        f"https://127.0.0.1:{servers[0].server_port}",
        "--bootstrap-ca",
        makers.files[1],
        "--device-keys",
        device.folder,
    ]
    for server, authority in zip(servers, (makers, owners), strict=True):
        server.authority, server.anchor = authority, anchor_of(authority)
    yield make_agent(clients=(), modules=(), flags=flags), *servers
    for server in servers:
        server.shutdown()
        server.server_close()


def redirect(server, anchor):
    anchor = f"<trust-anchor>{anchor}</trust-anchor>" if anchor else ""
    return f'<redirect-information xmlns="urn:ietf:params:xml:ns:yang:ietf-sztp-conveyed-info"><bootstrap-server><address>localhost</address><port>{server.server_port}</port>{anchor}</bootstrap-server></redirect-information>'


def fails_with(agent, words):
    eventually(
        lambda: (
            words
            in (
                agent.admin.read(
                    "data/overpane-agent:zero-touch/server=bootstrap/status/last-error"
                )
                or ""
            )
        )
    )
    assert agent.admin.read(f"{RUNNING}/{TEMP}") is None
    agent.kill()


def test_an_empty_agent_is_redirected_provisions_itself_and_calls_home(field, home):
    agent, first, second = field
    first.information, second.root = redirect(second, second.anchor), "/top/api"
    second.onboard(
        {TEMP: 66} | calling("netconf-ssh", home.getsockname()[1]),
        **{"boot-image": {"os-name": "overpane"}},
    )
    agent.start()
    connection = home.accept()[0]
    assert second.reports == [
        "bootstrap-initiated",
        "config-initiated",
        "config-complete",
        "bootstrap-complete",
    ]
    assert (first.reports, first.devices, second.devices) == ([], {"SN-1"}, {"SN-1"})
    assert ">66<" in over_ssh(agent, connection, "admin").get_config("running").xml
    assert agent.admin.read(f"{RUNNING}/overpane-agent:zero-touch") is None


def test_it_takes_nothing_from_a_server_that_it_cannot_verify(field):
    agent, first, second = field
    second.onboard({TEMP: 66})
    branch = Holder(agent.scratch / "branch", second.authority, is_authority=True)
    for information, words in [
        (redirect(second, anchor_of(branch, second.authority)), "UnknownIssuer"),
        (redirect(second, first.anchor), "UnknownIssuer"),
        (redirect(second, None), "no trust anchor"),
        (redirect(first, first.anchor), "more than 10 redirects"),
    ]:
        first.information = information
        fails_with(agent.start(), words)
    assert not second.devices


def test_what_it_will_not_do_is_reported_and_nothing_is_half_applied(field):
    agent, server, _ = field
    for configuration, others, report, words in [
        ({}, {"pre-configuration-script": "bHM="}, "pre-script-error", "no scripts"),
        ({}, {"post-configuration-script": "bHM="}, "post-script-error", "no scripts"),
        ({}, {"boot-image": {"os-version": "99"}}, "boot-image-error", "no boot image"),
        ({}, {"colour": 1}, "parsing-error", "colour"),
        ({"overpane-agent:server": {"host-key": ["absent"]}}, {}, "config-error", "no key absent"),
    ]:
        server.onboard({TEMP: 66} | configuration, **others)
        fails_with(agent.start(), words)
        assert report in server.reports and "bootstrap-complete" not in server.reports
    server.onboard({TEMP: 66})
    server.unwelcome = "bootstrap-complete"
    agent.start()
    eventually(
        lambda: (
            server.unwelcome in server.reports
            and agent.admin.read(f"{RUNNING}/overpane-agent:zero-touch")
        )
    )
    assert agent.admin.read(f"{RUNNING}/{TEMP}") is None
