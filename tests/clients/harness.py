"""Runs the binary, and talks to it with outside clients."""

import http.client
import json
import os
import shutil
import socket
import ssl
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from lxml import etree
from ncclient import manager
from ncclient.operations import RPCError
from ncclient.xml_ import to_ele

ROOT = Path(__file__).parents[2]
OVERPANE = Path(os.environ.get("OVERPANE", ROOT / "target/debug/overpane")).absolute()
PATIENCE = int(os.environ.get("OVERPANE_PATIENCE", 120))

NC = "urn:ietf:params:xml:ns:netconf:base:1.0"
RUNNING = "ds/ietf-datastores:running"
OPERATIONAL = "ds/ietf-datastores:operational"
EPHEMERAL = "ds/overpane-i2rs:ephemeral"
EFFECTIVE = "ds/overpane-i2rs:effective"
TEMP = "thermostat:desired-temp"

TOOLS = [
    {"name": "drill", "kind": "power", "serial": 1, "site": {"bay": 1, "shelf": 1}},
    {"name": "file", "kind": "hand", "serial": 2, "site": {"bay": 2, "shelf": 2}},
    {"name": "saw", "kind": "hand", "serial": 3, "site": {"bay": 2, "shelf": 3}},
]


def eventually(probe):
    deadline = time.monotonic() + PATIENCE
    while not (found := probe()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return found


def run(*words, **options):
    words = [str(word) for word in words]
    return subprocess.run(words, capture_output=True, text=True, timeout=600, **options)


def output(*words, **options):
    done = run(*words, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Agent:
    def __init__(
        self, scratch, clients=("low:1", "peer:1", "high:10"), modules=("workshop",), flags=()
    ):
        self.scratch, self.folder, self.process = scratch, scratch / "agent", None
        self.sessions = []
        output(OVERPANE, "init", self.folder, *(f"--client={one}" for one in clients), *flags)
        # Agents share compiled code, as restarts of one would.
        cache = OVERPANE.with_name("test-cache")
        cache.mkdir(exist_ok=True)
        (self.folder / "cache").symlink_to(cache)
        for module in modules:
            shutil.copy(
                Path(__file__).with_name("yang") / f"{module}.yang", self.folder / "plugins"
            )

    def start(self, *flags, prefix=()):
        ready = self.folder / "run/endpoints.json"
        ready.unlink(missing_ok=True)
        with (self.scratch / "log").open("a") as log:
            serve = [*prefix, OVERPANE, "serve", self.folder, "--restconf", "127.0.0.1:0", *flags]
            self.process = subprocess.Popen(serve, stdin=subprocess.DEVNULL, stderr=log)
        eventually(lambda: ready.exists() or self.process.poll() is not None)
        assert self.process.poll() is None, self.log()
        self.endpoints = json.loads(ready.read_text())
        self.admin = self.restconf("admin")
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0

    def restart(self):
        self.kill()
        self.start()

    def log(self):
        return (self.scratch / "log").read_text()

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def limits(self, **limits):
        limits = {name.replace("_", "-"): value for name, value in limits.items()}
        self.admin.merge(RUNNING, {"overpane-agent:limits": limits}).expect()

    def port(self, protocol):
        return int(self.endpoints[protocol].rsplit(":", 1)[1])

    def command(self, *words, **options):
        return run(
            OVERPANE, *words, env={**os.environ, "OVERPANE_AGENT": str(self.folder)}, **options
        )

    def ok(self, *words):
        done = self.command(*words)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def policy(self, **knobs):
        knobs = {name.replace("_", "-"): value for name, value in knobs.items()}
        self.admin.merge(RUNNING, {"overpane-agent:policy": knobs}).expect()

    def priority(self, name, priority):
        self.admin.merge(
            RUNNING, {"overpane-agent:clients": {"client": [{"name": name, "priority": priority}]}}
        ).expect()

    def tls(self, name):
        context = ssl.create_default_context(cafile=self.folder / "pki/ca.pem")
        keys = self.folder / "clients" / name
        context.load_cert_chain(keys / "cert.pem", keys / "key.pem")
        return context

    def restconf(self, name):
        return Restconf(self.endpoints["restconf"], self.tls(name))

    def curl(self, name, url, *flags):
        keys = self.folder / "clients" / name
        identity = [
            "--cacert",
            self.folder / "pki/ca.pem",
            "--cert",
            keys / "cert.pem",
            "--key",
            keys / "key.pem",
        ]
        return [
            "curl",
            "-sS",
            "--noproxy",
            "*",
            *identity,
            *flags,
            f"https://{self.endpoints['restconf']}/restconf/{url}",
        ]

    def ssh(self, name):
        """OpenSSH's command line, up to the remote command."""
        options = [
            f"UserKnownHostsFile={self.folder}/pki/known_hosts",
            "StrictHostKeyChecking=yes",
            "BatchMode=yes",
            "IdentitiesOnly=yes",
            "IdentityAgent=none",
        ]
        key = self.folder / "clients" / name / "ssh_key"
        return [
            "ssh",
            "-F",
            "none",
            *(f"-o{one}" for one in options),
            "-i",
            key,
            "-p",
            self.port("netconf-ssh"),
            f"{name}@127.0.0.1",
        ]

    def netconf(self, name="admin", transport="ssh", **login):
        keys, common = self.folder / "clients" / name, {"host": "127.0.0.1", "timeout": PATIENCE}
        if transport == "tls":
            files = {
                "certfile": keys / "cert.pem",
                "keyfile": keys / "key.pem",
                "ca_certs": self.folder / "pki/ca.pem",
            }
            files = {name: str(file) for name, file in files.items()}
            session = manager.connect_tls(
                port=self.port("netconf-tls"),
                protocol=ssl.PROTOCOL_TLS_CLIENT,
                server_hostname="localhost",
                **files,
                **common,
            )
        else:
            host_key = (self.folder / "pki/ssh_host_key.pub").read_text().split()[1]
            login = login or {"key_filename": str(keys / "ssh_key")}
            session = manager.connect(
                port=self.port("netconf-ssh"),
                username=name,
                hostkey_b64=host_key,
                allow_agent=False,
                look_for_keys=False,
                **login,
                **common,
            )
        session.huge_tree = True
        self.sessions.append(session)
        return session


class Reply(SimpleNamespace):
    @property
    def value(self):
        """The value of the body's one member."""
        assert self.status == 200, self.text
        (value,) = json.loads(self.text).values()
        return value

    def expect(self, *statuses):
        assert self.status in (statuses or (200, 201, 204)), (self.status, self.text)
        return self

    def errors(self, status):
        return json.loads(self.expect(status).text)["ietf-restconf:errors"]["error"]

    def error(self, status, tag):
        error = self.errors(status)[0]
        assert tag in (error["error-tag"], error.get("error-app-tag")), error
        return error


class Restconf:
    def __init__(self, address, tls):
        self.address, self.tls = address, tls
        self.connection = self.connect()

    def connect(self):
        if not self.tls:
            return http.client.HTTPConnection(self.address, timeout=PATIENCE)
        return http.client.HTTPSConnection(self.address, context=self.tls, timeout=PATIENCE)

    def send(self, method, url, body=None, **headers):
        headers = {"Content-Type": "application/yang-data+json"} | {
            name.replace("_", "-"): value for name, value in headers.items()
        }
        body = json.dumps(body) if isinstance(body, dict) else body
        self.connection.request(
            method,
            url if url.startswith("/") else f"/restconf/{url}",
            body.encode() if isinstance(body, str) else body,
            headers,
        )
        response = self.connection.getresponse()
        data = response.read()
        return Reply(
            status=response.status,
            headers=response.headers,
            data=data,
            text=data.decode(errors="replace"),
        )

    def read(self, url):
        reply = self.send("GET", url)
        return None if reply.status == 404 else reply.value

    def merge(self, datastore, document):
        return self.send("PATCH", datastore, document)

    def shop(self, datastore, **members):
        return self.merge(datastore, {"workshop:workshop": members})

    def establish(self, **terms):
        """Makes a dynamic subscription, and returns its id and its events."""
        terms = {name.replace("_", "-"): value for name, value in terms.items()}
        output = self.call(
            "ietf-subscribed-notifications:establish-subscription", pushed(terms)
        ).value
        uri = output["ietf-restconf-subscribed-notifications:uri"]
        return output["id"], self.subscribe(uri.split("/restconf/")[1])

    def call(self, rpc, members=None):
        return self.send("POST", f"operations/{rpc}", {"input": members or {}})

    def subscribe(self, url="streams/NETCONF/json"):
        connection = self.connect()
        connection.request("GET", f"/restconf/{url}")
        response = connection.getresponse()
        assert response.status == 200, response.read()
        return Events(response, connection)


def pushed(terms):
    """Qualifies the members that YANG-Push adds."""
    added = ("datastore", "periodic", "on-change", "selection")
    return {
        f"ietf-yang-push:{name}" if name.startswith(added) else name: value
        for name, value in terms.items()
    }


class Events:
    def __init__(self, response, connection):
        self.response, self.connection = response, connection

    def close(self):
        self.response.close()
        self.connection.close()

    def next(self):
        """The name and the members of the next event, or none if the stream has ended."""
        for line in self.response:
            if line.startswith(b"data:"):
                event = json.loads(line[5:])["ietf-restconf:notification"]
                self.time = event.pop("eventTime")
                ((name, members),) = event.items()
                return name.split(":")[1], members
        return None

    def before(self, name):
        """The events up to and with the next of this name."""
        events, deadline = [self.next()], time.monotonic() + PATIENCE
        while events[-1][0] != name:
            assert time.monotonic() < deadline, f"no {name} came"
            events.append(self.next())
        return events

    def until(self, name):
        return self.before(name)[-1][1]


def shop(content):
    return f'<workshop xmlns="urn:example:workshop">{content}</workshop>'


def temp(degrees):
    return f'<desired-temp xmlns="urn:overpane:thermostat">{degrees}</desired-temp>'


def config(content):
    return f'<config xmlns="{NC}" xmlns:nc="{NC}" xmlns:yang="urn:ietf:params:xml:ns:yang:1">{content}</config>'


def rpc(session, operation):
    """Sends an operation as written, and returns the reply's elements."""
    (element,) = to_ele(f'<x xmlns="{NC}">{operation}</x>')
    return to_ele(session.dispatch(element).xml)


def outline(element):
    """An element's content without namespaces, such as `a(b=1 c)`."""

    def show(child):
        name = etree.QName(child).localname
        name += "".join(
            f"@{etree.QName(key).localname}:{text.split(':')[-1]}"
            for key, text in child.attrib.items()
        )
        return (
            f"{name}({outline(child)})"
            if len(child)
            else f"{name}={child.text}"
            if child.text
            else name
        )

    return " ".join(show(child) for child in element)


def refused(tag, call, *arguments, **options):
    with pytest.raises(RPCError) as caught:
        call(*arguments, **options)
    error = (getattr(caught.value, "errors", None) or [caught.value])[0]
    assert error.tag == tag, error.message
    return error


def notified(session, name=None):
    """The outline of a NETCONF session's next notification, or of the next with this name."""
    while True:
        _, event = session.take_notification(timeout=PATIENCE).notification_ele
        if name in (None, etree.QName(event).localname):
            return outline([event])


def routes(indexes, next_hop=None, preference=10):
    """A document with the RIB `main` and these routes."""
    entries = [
        {
            "route-index": str(index),
            "match": {
                "ipv4": {
                    "dest-ipv4-prefix": f"{11 + (index >> 16)}.{index >> 8 & 255}.{index & 255}.0/24"
                }
            },
            "nexthop": {"nexthop-base": next_hop or {"special": "discard"}},
            "route-attributes": {"route-preference": preference, "local-only": False},
        }
        for index in indexes
    ]
    rib = {"name": "main", "address-family": "ipv4-address-family", "route-list": entries}
    return {"ietf-i2rs-rib:routing-instance": {"rib-list": [rib]}}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]
