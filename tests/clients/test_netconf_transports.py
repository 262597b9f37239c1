"""Logins, framing and broken messages, through OpenSSH, netconf-console2 and bare TLS."""

import re
import sys
from pathlib import Path

import pytest
from harness import NC, RUNNING, TEMP, config, output, run, shop, temp
from ncclient.transport.errors import AuthenticationError
from wire import END, chunked, converse, hello, message, unchunked

GET = '<get-config><source><running/></source><filter><sign xmlns="urn:example:workshop"/></filter></get-config>'


def test_openssh_pipelines_requests_in_both_framings(agent):
    count = 3000
    requests = [message(GET, number) for number in range(count)] + [
        message("<close-session/>", count),
        message(GET, "late"),
    ]
    for script in [
        hello("1.0") + b"\n".join(one + END for one in requests),
        hello("1.1") + b"".join(map(chunked, requests)),
    ]:
        replies = output(*agent.ssh("low"), "-s", "netconf", input=script.decode())
        assert re.findall(r'<rpc-reply [^>]*message-id="(\w+)"', replies) == [
            str(number) for number in range(count + 1)
        ]
    for other in [["id"], ["-s", "sftp"]]:
        assert "request failed" in run(*agent.ssh("low"), *other, input="").stderr


def test_netconf_console2_edits_and_reads(agent):
    key, edit = agent.folder / "clients/admin/ssh_key", agent.scratch / "edit.xml"
    edit.write_text(temp(64))
    console = [
        Path(sys.executable).with_name("netconf-console2"),
        "--host",
        "127.0.0.1",
        "--port",
        agent.port("netconf-ssh"),
        "-u",
        "admin",
        "--privKeyFile",
        key,
        # Without this it opens the key with the passphrase `admin`.
        "--ssh-config",
        "/dev/null",
    ]
    output(*console, "--db", "candidate", "--edit-config", edit, "--commit")
    assert ">64</desired-temp>" in output(*console, "--get-config", "-x", "/desired-temp")


def test_text_arrives_whole_wherever_chunks_and_reads_split_it(agent):
    sign = '<sign xmlns="urn:example:workshop">é ]]&gt;]]&gt; é</sign>'
    requests = [
        message(f"<edit-config><target><running/></target>{config(sign)}</edit-config>"),
        message(GET),
        message("<close-session/>"),
    ]
    for version, frame in [("1.0", lambda one: one + END), ("1.1", lambda one: chunked(one, 1))]:
        script = hello(version) + b"".join(map(frame, requests))
        whole = converse(agent, script)
        assert sign.encode() in whole
        assert converse(agent, *(bytes([byte]) for byte in script)) == whole


def test_a_broken_message_gets_an_error_and_runs_nothing(agent):
    edit = f"<edit-config><target><running/></target>{config(temp(60))}</edit-config>"
    requests = [
        f'<rpc xmlns="{NC}">{edit}</rpc>',
        f'<rpc message-id="7" xmlns="{NC}">{edit}</oops>',
        f'<!DOCTYPE rpc [<!ENTITY a "b">]><rpc message-id="8" xmlns="{NC}">{edit}</rpc>',
        f'<rpc message-id="9" xmlns="{NC}">{edit}{edit}</rpc>',
        f'<n:rpc message-id="a&amp;b" xmlns:n="{NC}" xmlns:x="urn:x" x:note="kept"><n:close-session/></n:rpc>',
    ]
    replies = unchunked(converse(agent, hello("1.1"), *(chunked(one.encode()) for one in requests)))
    tags = [re.search("<error-tag>(.*?)<", reply)[1] for reply in replies[:4]]
    assert tags == [
        "missing-attribute",
        "malformed-message",
        "malformed-message",
        "unknown-element",
    ]
    assert 'message-id="7"' in replies[1]
    assert all(
        part in replies[4]
        for part in ['message-id="a&amp;b"', 'xmlns:x="urn:x" x:note="kept"', "<ok/>"]
    )
    assert agent.admin.read(f"{RUNNING}/{TEMP}") is None

    old = converse(agent, hello("1.0"), requests[1].encode() + END, requests[4].encode() + END)
    assert b"<error-tag>operation-failed<" in old


def test_a_bad_hello_or_chunk_ends_the_session(agent):
    for script in [hello("2.0"), hello("1.1", "<session-id>4</session-id>"), message(GET) + END]:
        assert converse(agent, script + chunked(message(GET))) == b""
    told = converse(agent, hello("1.1") + b"\n#0\n" + chunked(message(GET)))
    assert told.count(b"<rpc-reply") == 1 and b"malformed-message" in told
    assert (
        agent.admin.read("data/ietf-netconf-monitoring:netconf-state/statistics/in-bad-hellos") == 3
    )


def test_a_large_edit_and_a_large_reply_cross_ssh(agent):
    session = agent.netconf()
    session.edit_config(
        config(shop("".join(f"<step>step {number:060}</step>" for number in range(30000)))),
        target="running",
    )
    assert len(session.get_config("running", ("subtree", shop("<step/>"))).data[0]) == 30000


def test_a_password_works_only_where_the_operator_has_set_its_hash(agent):
    url = "data/overpane-agent:clients/client=low/password"
    with pytest.raises(AuthenticationError):
        agent.netconf("low", password="")
    assert (
        "openssl passwd"
        in agent.admin.send("PUT", url, {"password": "sesame"}).error(400, "invalid-value")[
            "error-message"
        ]
    )
    for algorithm in ["-5", "-6"]:
        agent.admin.send(
            "PUT", url, {"password": output("openssl", "passwd", algorithm, "sesame").strip()}
        ).expect()
        assert agent.netconf("low", password="sesame").get_config("running").ok
    with pytest.raises(AuthenticationError):
        agent.netconf("low", password="wrong")
    with pytest.raises(AuthenticationError):
        agent.netconf("high", key_filename=str(agent.folder / "clients/low/ssh_key"))


@pytest.mark.parametrize("kind", ["rsa", "ecdsa"])
def test_other_kinds_of_ssh_key_log_in(agent, kind):
    key = agent.scratch / "key"
    output("ssh-keygen", "-q", "-t", kind, "-N", "", "-f", key)
    entry = {"ssh-key": [{"name": "laptop", "key": key.with_suffix(".pub").read_text().strip()}]}
    agent.admin.send("POST", "data/overpane-agent:clients/client=low", entry).expect()
    assert agent.netconf("low", key_filename=str(key)).get_config("running").ok
