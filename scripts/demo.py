"""Starts an agent, and shows clients competing in it. Every value shown is read back."""

import http.client
import ipaddress
import json
import shutil
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

RUNNING = "ds/ietf-datastores:running"
EPHEMERAL = "ds/overpane-i2rs:ephemeral"
EFFECTIVE = "ds/overpane-i2rs:effective"
TEMPERATURE = "thermostat:desired-temp"
RIB = "ietf-i2rs-rib:routing-instance/rib-list=main"
FIB = "data/overpane-agent:fib"
PATIENCE = 120

Words = list[str | Path]


def check(what: str, actual: object, expected: object) -> None:
    if actual != expected:
        sys.exit(f"error: {what} is {actual}, and should be {expected}")


class Client:
    """One client's HTTPS connections to the agent."""

    def __init__(self, folder: Path, name: str) -> None:
        self.address = json.loads((folder / "run/endpoints.json").read_text())["restconf"]
        self.tls = ssl.create_default_context(cafile=folder / "pki/ca.pem")
        keys = folder / "clients" / name
        self.tls.load_cert_chain(keys / "cert.pem", keys / "key.pem")
        self.connection = self.connect()

    def connect(self) -> http.client.HTTPSConnection:
        return http.client.HTTPSConnection(self.address, context=self.tls, timeout=PATIENCE)

    def request(self, method: str, path: str, body: Any = None) -> tuple[int, Any]:
        """Returns the status, and the value of the reply's one member."""
        text = body if body is None or isinstance(body, str) else json.dumps(body)
        headers = {"Content-Type": "application/yang-data+json"}
        self.connection.request(method, f"/restconf/{path}", text, headers)
        response = self.connection.getresponse()
        return response.status, next(iter(json.loads(response.read() or "{}").values()), None)

    def send(self, method: str, path: str, body: Any = None) -> Any:
        status, value = self.request(method, path, body)
        if status >= 300:
            sys.exit(f"error: {method} {path} gave {status}: {value}")
        return value

    def read(self, path: str) -> Any:
        status, value = self.request("GET", path)
        return None if status == 404 else value

    def subscribe(self) -> Iterator[str]:
        """The names of the notifications that come from now on."""
        connection = self.connect()
        connection.request("GET", "/restconf/streams/NETCONF/json")
        lines = connection.getresponse()
        events = (json.loads(line[5:]) for line in lines if line.startswith(b"data:"))
        return (list(event["ietf-restconf:notification"])[-1].split(":")[1] for event in events)


class Table:
    """Prints one value in each datastore after each step."""

    def __init__(self, title: str, reader: Client, path: str) -> None:
        self.reader, self.path = reader, path
        print(f"\n{title}\n  {'':52}{'local':13}{'ephemeral':13}effective")

    def step(self, what: str, local: object, ephemeral: object) -> None:
        panes = [self.reader.read(f"{at}/{self.path}") for at in (RUNNING, EPHEMERAL, EFFECTIVE)]
        print(f"  {what:52}" + "".join(f"{pane or '-':<13}" for pane in panes).rstrip())
        check(what, panes, [local, ephemeral, ephemeral or local])


NOTICES = ("preempted", "released", "evicted")


def hears(events: Iterator[str], name: str) -> None:
    check("the notification", next(one for one in events if one in NOTICES), name)
    print(f"    client1 hears `{name}`")


def figure_8(admin: Client, first: Client, second: Client) -> None:
    table = Table("Figure 8: two clients set one thermostat", admin, TEMPERATURE)
    events, url = first.subscribe(), f"data/{TEMPERATURE}?context=ephemeral"
    admin.send("PUT", f"data/{TEMPERATURE}", {"desired-temp": 68})
    table.step("the operator sets 68", 68, None)
    first.send("PUT", url, {"desired-temp": 70})
    table.step("client1 (priority 1) sets 70", 68, 70)
    second.send("PUT", url, {"desired-temp": 72})
    table.step("client2 (priority 10) sets 72", 68, 72)
    hears(events, "preempted")
    status, _ = first.request("PUT", url, {"desired-temp": 70})
    table.step(f"client1 tries again, and gets {status}", 68, 72)
    second.send("DELETE", url)
    table.step("client2 removes its value", 68, None)
    hears(events, "released")
    first.send("PUT", url, {"desired-temp": 70})
    table.step("client1 sets 70 again", 68, 70)
    first.send("DELETE", url)
    table.step("client1 removes its value", 68, None)


def route(index: int, prefix: str, gateway: str) -> dict[str, Any]:
    return {
        "route-index": str(index),
        "match": {"ipv4": {"dest-ipv4-prefix": prefix}},
        "nexthop": {"nexthop-base": {"ipv4-address": gateway}},
        "route-attributes": {"route-preference": 10, "local-only": False},
    }


def figure_12(admin: Client, first: Client, second: Client) -> None:
    path = f"{RIB}/route-list=0/nexthop/nexthop-base/ipv4-address"
    table = Table("Figure 12: two clients route 128.2.0.0/16", admin, path)
    events, local = first.subscribe(), "192.11.1.1"

    def step(what: str, client: Client, gateway: str | None) -> None:
        routes = [route(0, "128.2.0.0/16", gateway) if gateway else {"route-index": "0"}]
        rpc = f"operations/ietf-i2rs-rib:route-{'add' if gateway else 'delete'}"
        client.send("POST", rpc, {"input": {"rib-name": "main", "routes": {"route-list": routes}}})
        table.step(what, local, gateway)
        installed = admin.read(f"{FIB}/table=254/route=128.2.0.0%2F16")
        check("the installed gateway", installed[0]["next-hop"][0]["address"], gateway or local)

    rib = {"address-family": "ipv4-address-family", "route-list": [route(0, "128.2.0.0/16", local)]}
    admin.send("PUT", f"data/{RIB}", {"rib-list": [rib]})
    table.step("the operator configures a route", local, None)
    step("client1 calls route-add", first, "192.11.1.2")
    step("client2 calls route-add", second, "192.11.1.3")
    hears(events, "preempted")
    step("client2 calls route-delete", second, None)
    hears(events, "released")
    step("client1 calls route-add again", first, "192.11.1.2")
    step("client1 calls route-delete", first, None)


def bulk_load(client: Client, count: int) -> None:
    base = ipaddress.IPv4Address("10.0.0.0")
    routes = [route(n + 1, f"{base + n * 256}/24", f"192.0.2.{n % 250 + 1}") for n in range(count)]
    body = json.dumps({"rib-list": [{"route-list": routes}]}, separators=(",", ":"))
    started = time.monotonic()
    client.send("PATCH", f"{EPHEMERAL}/{RIB}", body)
    seconds = time.monotonic() - started
    installed = int(client.read(f"{FIB}/table=254/route-count"))
    print(f"\nclient1 loads {count:,} routes ({len(body) / 1e6:.0f} MB) in {seconds:.2f} s")
    print(f"  the forwarding table now has {installed:,}, with the operator's")
    check("the number of routes", installed, count + 1)


def live_upgrade(overpane: str, folder: Path, admin: Client, writer: Client) -> None:
    project = shutil.copytree(Path(__file__).parent / "../plugins/rib", folder.parent / "rib")
    manifest = project / "plugin.toml"
    manifest.write_text(manifest.read_text().replace('version = "', 'version = "1', 1))
    pack: Words = [overpane, "plugin", "pack", project, "--component", folder / "plugins/rib.wasm"]
    subprocess.run(pack, check=True, stdout=subprocess.DEVNULL)

    print(
        "\nThe operator upgrades rib, while client2 adds and deletes a route\n  ",
        end="",
        flush=True,
    )
    url, body = (
        f"{EPHEMERAL}/{RIB}/route-list=999999",
        {"route-list": [route(999999, "9.0.0.0/8", "192.0.2.1")]},
    )
    before, statuses = int(admin.read(f"{FIB}/operations")), []
    install: Words = [overpane, "plugin", "install", project / "dist/rib.wasm", "--agent", folder]
    with subprocess.Popen(install) as upgrade:
        while upgrade.poll() is None:
            statuses += [writer.request("PUT", url, body)[0], writer.request("DELETE", url)[0]]
    failed = sum(status >= 300 for status in statuses)
    others = int(admin.read(f"{FIB}/operations")) - before - len(statuses)
    print(f"  {failed} of {len(statuses):,} writes failed, and {others} other routes were touched")
    check("the upgrade", (upgrade.returncode, failed, others), (0, 0, 0))


def crash(overpane: str, folder: Path, admin: Client, rogue: str) -> None:
    print("\nThe operator installs a plugin with a bug\n  ", end="", flush=True)
    subprocess.run([overpane, "plugin", "install", rogue, "--agent", folder], check=True)
    box = {"item": [{"name": "bad", "on-apply": "panic"}]}
    status, reply = admin.request("PATCH", RUNNING, {"rogue:box": box, TEMPERATURE: 60})
    print(f"  a write to it and to the thermostat gets {status}:")
    print(f"    {reply['error'][0]['error-message'].splitlines()[0]}")
    temperature = admin.read(f"{RUNNING}/{TEMPERATURE}")
    print(f"  the thermostat is still at {temperature}")
    check("the outcome", (status, temperature), (500, 68))
    admin.send("PATCH", RUNNING, {"rogue:box": {"item": [{"name": "good"}]}})
    print("  the plugin was restarted, and is serving again")


@contextmanager
def agent(overpane: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, log = Path(scratch) / "agent", Path(scratch) / "log"
        clients = ["--client", "client1:1", "--client", "client2:10"]
        subprocess.run([overpane, "init", folder, *clients], check=True, stdout=subprocess.DEVNULL)
        serve = [overpane, "serve", str(folder), "--restconf", "127.0.0.1:0"]
        with log.open("w") as stderr, subprocess.Popen(serve, stderr=stderr) as process:
            try:
                deadline = time.monotonic() + PATIENCE
                while not (folder / "run/endpoints.json").exists():
                    if process.poll() is not None or time.monotonic() > deadline:
                        sys.exit(f"error: the agent did not start:\n{log.read_text()}")
                    time.sleep(0.05)
                yield folder
            finally:
                process.terminate()


def main(overpane: str, rogue: str) -> None:
    with agent(overpane) as folder:
        admin, first, second = (Client(folder, name) for name in ("admin", "client1", "client2"))
        print(f"An agent is serving RESTCONF at https://{admin.address}/restconf")
        figure_8(admin, first, second)
        figure_12(admin, first, second)
        bulk_load(first, 100_000)
        live_upgrade(overpane, folder, admin, second)
        crash(overpane, folder, admin, rogue)


if __name__ == "__main__":
    main(*sys.argv[1:])
