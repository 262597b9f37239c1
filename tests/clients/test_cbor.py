"""YANG-CBOR, against the cbor2 library."""

import json
from decimal import Decimal
from pathlib import Path

import cbor2
import pytest
from cbor2 import CBORTag
from harness import EPHEMERAL, RUNNING, routes

CBOR = "application/yang-data+cbor"
TOP = "sampler:sampler"
AS_JSON = json.loads(Path(__file__).with_name("sampler.json").read_text())
MIXED = [
    7,
    Decimal("-0.5"),
    CBORTag(44, "unbounded"),
    CBORTag(43, "low high"),
    CBORTag(45, "sampler:pear"),
    CBORTag(46, "/sampler:sampler/small"),
    b"\0\1\2",
    "no!",
]
AS_CBOR = {
    TOP: AS_JSON[TOP]
    | {
        "large": 2**64 - 1,
        "negative": -300,
        "decimal": Decimal("2.50"),
        "choice": -3,
        "reference": -3,
        "near": b"\x04\x01",
        "far": [b"\x04\x01", 14, b"\x01"],
        "blob": b"\0\1\2",
        "present": None,
        "mixed": [{"id": at, "value": value} for at, value in enumerate(MIXED, 1)],
        "extra": {"a": [1, "b"], "c": None},
    }
}


@pytest.fixture
def admin(make_agent):
    return make_agent(modules=["sampler"]).start().admin


def send(client, method, url, body):
    reply = client.send(
        method, url, body if isinstance(body, bytes) else cbor2.dumps(body), Content_Type=CBOR
    )
    reply.body = reply.data and cbor2.loads(reply.data)
    return reply


def test_every_type_is_written_as_the_rfc_prescribes(admin):
    admin.merge(RUNNING, AS_JSON).expect()
    reply = admin.send("GET", f"{RUNNING}/{TOP}", Accept=CBOR)
    assert reply.headers["Content-Type"] == f"{CBOR}; id=name"
    assert cbor2.loads(reply.data) == AS_CBOR
    assert bytes.fromhex("c4822118fa") in reply.data
    assert (
        cbor2.loads(admin.send("GET", RUNNING, Accept=CBOR).data)["ietf-restconf:data"][TOP]
        == AS_CBOR[TOP]
    )
    admin.send("GET", RUNNING, Accept=f"{CBOR}; id=sid").expect(406)
    admin.send("GET", f"{EPHEMERAL}?with-owner", Accept=CBOR).expect(406)


@pytest.mark.parametrize("indefinite", [False, True])
def test_every_type_is_read(admin, indefinite):
    send(admin, "PATCH", EPHEMERAL, cbor2.dumps(AS_CBOR, indefinite_containers=indefinite)).expect()
    assert admin.read(f"{EPHEMERAL}/{TOP}") == AS_JSON[TOP]


def test_errors_and_operations_are_cbor_too(admin):
    for leaf, value in [
        ("choice", "off"),
        ("choice", 9),
        ("blob", "AAEC"),
        ("small", 256),
        ("small", "1"),
        ("decimal", 2.5),
        ("decimal", Decimal("0.001")),
        ("near", b"\x01"),
        ("far", [1, 2]),
        ("numbers", 1),
        ("text", {}),
    ]:
        (error,) = (
            send(admin, "PATCH", RUNNING, {TOP: {leaf: value}})
            .expect(400)
            .body["ietf-restconf:errors"]["error"]
        )
        assert (error["error-type"], error["error-path"]) == (3, f"/{TOP}/{leaf}")
    whole = cbor2.dumps(AS_CBOR)
    for broken in [whole[:-3], whole + b"\0", b"\xbb" + b"\xff" * 8, cbor2.dumps({60000: 1})]:
        assert b"malformed-message" in send(admin, "PATCH", RUNNING, broken).expect(400).data
    assert admin.read(f"{RUNNING}/{TOP}") is None

    admin.merge(EPHEMERAL, routes([1])).expect()
    call = {
        "ietf-i2rs-rib:input": {"rib-name": "main", "routes": {"route-list": [{"route-index": 1}]}}
    }
    assert send(admin, "POST", "operations/ietf-i2rs-rib:route-delete", call).body == {
        "ietf-i2rs-rib:output": {"success-count": 1, "failed-count": 0}
    }
    partly = {TOP: {"mixed": [{"id": 1, "value": 1}, {"id": 2, "value": {}}]}}
    send(admin, "PATCH", f"{EPHEMERAL}?error-option=continue-on-error", partly).expect(400)
    assert admin.read(f"{EPHEMERAL}/{TOP}/mixed") == [{"id": 1, "value": 1}]


def test_a_decimal_in_anydata_is_kept_as_text(admin):
    send(admin, "PATCH", RUNNING, {TOP: {"extra": {"v": Decimal("2.57")}}}).expect()
    assert admin.read(f"{RUNNING}/{TOP}/extra") == {"v": "2.57"}
