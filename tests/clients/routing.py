"""Documents and calls of the routing plugins."""

from harness import eventually

RIBS = "ietf-i2rs-rib:routing-instance"
INTERFACES = "ietf-interfaces:interfaces"
PREFIX = "128.2.0.0/16"


def via(gateway):
    return {"nexthop-base": {"ipv6-address" if ":" in gateway else "ipv4-address": gateway}}


def route(index, prefix, hop, preference=10):
    family = "ipv6" if ":" in prefix else "ipv4"
    return {
        "route-index": str(index),
        "match": {family: {f"dest-{family}-prefix": prefix}},
        "nexthop": via(hop) if isinstance(hop, str) else hop,
        "route-attributes": {"route-preference": preference, "local-only": False},
    }


def rib(*routes, name="main", family="ipv4", **instance):
    return {
        RIBS: {
            "rib-list": [
                {"name": name, "address-family": f"{family}-address-family", "route-list": routes}
            ]
        }
        | instance
    }


def interface(name, *addresses, **members):
    entry = {"name": name, "type": "iana-if-type:ethernetCsmacd"}
    for address in addresses:
        ip, length = address.split("/")
        family = entry.setdefault("ietf-ip:ipv6" if ":" in ip else "ietf-ip:ipv4", {"address": []})
        family["address"].append({"ip": ip, "prefix-length": int(length)})
    return {INTERFACES: {"interface": [entry | members]}}


def call(client, name, **members):
    members = {name.replace("_", "-"): value for name, value in members.items()}
    return client.call(f"ietf-i2rs-rib:{name}", {"rib-name": "main"} | members).value


def add(client, *routes):
    assert call(client, "route-add", routes={"route-list": routes})["failed-count"] == 0


def status(client, index):
    found = client.read(f"data/{RIBS}/rib-list=main/route-list={index}/route-status")
    return " ".join(value.split("ietf-i2rs-rib:")[-1] for value in found.values())


def becomes(client, index, expected):
    eventually(lambda: status(client, index) == expected)
