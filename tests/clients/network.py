"""Network namespaces. The test's own thread moves into the first, and so does all that it starts."""

import ctypes
import json
import os
import subprocess

import pytest
from harness import output

CLONE_NEWNET = 0x40000000


def call(name, *arguments):
    assert getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments) == 0, os.strerror(
        ctypes.get_errno()
    )


def require_root():
    if os.geteuid() != 0:
        assert "CI" not in os.environ
        pytest.skip("making namespaces needs root")


class Network:
    """A router with the links to1, to2 and to3. Neighbour N is 192.11.N.2, and answers with TTL 10N."""

    def __enter__(self):
        require_root()
        self.home, self.holders = os.open("/proc/thread-self/ns/net", os.O_RDONLY), []
        call("unshare", CLONE_NEWNET)
        self.ip("link set lo up")
        for n in (1, 2, 3):
            holder = subprocess.Popen(
                ["unshare", "-n", "sh", "-c", "echo; read _"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
            self.holders.append(holder)
            holder.stdout.readline()
            self.ip(f"link add to{n} type veth peer name router netns {holder.pid}")
            self.at(
                n,
                f"ip link set lo up; ip link set router up; ip address add 192.11.{n}.2/24 dev router; ip address add 128.2.0.1/32 dev lo; ip route add default dev router; echo 10{n} >/proc/sys/net/ipv4/ip_default_ttl",
            )
        return self

    def __exit__(self, *_):
        call("setns", self.home, CLONE_NEWNET)
        os.close(self.home)
        for holder in self.holders:
            holder.communicate()

    def at(self, n, script):
        output("nsenter", "-n", "-t", self.holders[n - 1].pid, "sh", "-ec", script)

    def ip(self, words):
        return json.loads(output("ip", "-json", *words.split()) or "[]")

    def ours(self, table="main"):
        """The agent's routes by prefix."""
        found = (
            route
            for family in ("-4", "-6")
            for route in self.ip(f"{family} route show table all proto 213")
        )
        return {route["dst"]: route for route in found if route.get("table", "main") == table}

    def answering(self):
        return int(output("ping", "-c1", "-W9", "128.2.0.1").split("ttl=10")[1][0])
