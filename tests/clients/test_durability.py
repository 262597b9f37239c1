"""Failing disks, damaged stores, backups and stopping."""

import fcntl
import json
import os
import random
import resource
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from threading import Timer

import pytest
from harness import EPHEMERAL, OVERPANE, RUNNING, TEMP, TOOLS, eventually, output, routes, run
from network import require_root

FIB = "data/overpane-agent:fib/table=254/route-count"
TOOL = f"{RUNNING}/workshop:workshop/tools/tool"


def check_failure(agent, fail, mend):
    agent.admin.merge(RUNNING, routes([1])).expect()
    fail()
    for _ in range(2):
        assert (
            "the store failed"
            in agent.admin.merge(RUNNING, routes(range(20000))).error(500, "operation-failed")[
                "error-message"
            ]
        )
        assert agent.admin.read(FIB) == "1"
    agent.admin.merge(EPHEMERAL, routes([2])).expect()
    assert agent.admin.read(FIB) == "2" and agent.command("status").returncode == 7
    mend()
    agent.admin.merge(RUNNING, routes([3])).expect()
    agent.ok("status")
    agent.restart()
    stored = agent.admin.read(f"{RUNNING}/ietf-i2rs-rib:routing-instance/rib-list=main/route-list")
    assert [route["route-index"] for route in stored] == ["1", "3"]


def test_a_failing_disk_fails_local_writes_alone(agent):
    def limit(size):
        return lambda: resource.prlimit(
            agent.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY)
        )

    check_failure(agent, limit(0), limit(resource.RLIM_INFINITY))


def test_a_full_disk_fails_local_writes_alone(make_agent, tmp_path):
    require_root()
    agent, mount = make_agent(), f"mount -t tmpfs -o size=32m none {tmp_path} && echo && read _"
    with subprocess.Popen(
        ["unshare", "-m", "sh", "-c", mount], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        assert holder.stdout.readline()
        disk, state = (
            tmp_path.joinpath(f"/proc/{holder.pid}/root{tmp_path}"),
            agent.folder / "state",
        )
        shutil.move(state, disk)
        state.symlink_to(disk / "state")
        check_failure(
            agent.start(),
            lambda: run("dd", "if=/dev/zero", f"of={disk}/filler", "bs=4k", "count=9000"),
            (disk / "filler").unlink,
        )


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_damaged_store_is_refused_by_name_and_left_as_it_is(agent, ending):
    agent.admin.shop(RUNNING, settings={"motto": "measure twice"}).expect()
    getattr(agent, ending)()
    file, noise = agent.folder / "state/running.redb", random.Random(1).randbytes
    whole = file.read_bytes()
    for damaged in [
        b"",
        whole[:5000],
        noise(len(whole)),
        whole[:4096] + noise(len(whole) - 4096),
        whole.replace(b"measure twice", b"measure never"),
    ]:
        file.write_bytes(damaged)
        refusal = run(OVERPANE, "serve", agent.folder, "--restconf", "127.0.0.1:0")
        assert (
            refusal.returncode == 1
            and f"{file} is damaged" in refusal.stderr
            and "panicked" not in refusal.stderr
        )
        assert file.read_bytes() == damaged
    file.write_bytes(whole)
    assert (
        agent.start().admin.read(f"{RUNNING}/workshop:workshop/settings/motto") == "measure twice"
    )


@pytest.mark.parametrize("is_serving", [True, False])
def test_a_backup_restores_the_whole_agent(agent, make_agent, tmp_path, is_serving):
    agent.admin.merge(RUNNING, routes([1])).expect()
    agent.admin.merge(EPHEMERAL, {TEMP: 70}).expect()
    stored, file, copy = agent.admin.read(RUNNING), tmp_path / "backup.tar", make_agent()
    if not is_serving:
        agent.stop()
    agent.ok("backup", file)
    assert file.stat().st_mode & 0o777 == 0o600 and "exists" in agent.command("backup", file).stderr
    assert "not empty" in run(OVERPANE, "restore", file, copy.folder).stderr
    shutil.rmtree(copy.folder)
    whole = file.read_bytes()
    for damaged, words in [
        (whole[: len(whole) // 2], "cut short"),
        (whole.replace(b"drill", b"grill"), "running.redb"),
        (whole.replace(b'{"format":1', b'{"format":2'), "upgrade"),
        (b"text" * 500, "not a backup"),
    ]:
        (tmp_path / "bad").write_bytes(damaged)
        assert (
            words in run(OVERPANE, "restore", tmp_path / "bad", copy.folder).stderr
            and not copy.folder.exists()
        )
    output(OVERPANE, "restore", file, copy.folder)
    (copy.folder / "cache").symlink_to((agent.folder / "cache").readlink())
    assert copy.start().admin.read(RUNNING) == stored and copy.admin.read(FIB) == "1"
    assert copy.restconf("low").read(f"data/{TEMP}") is None and copy.netconf("low").connected


def test_sigterm_lets_a_request_finish_and_says_goodbye(agent):
    events, body = (
        agent.admin.subscribe(),
        json.dumps({"workshop:workshop": {"tools": {"tool": [{"name": "awl"}]}}}).encode(),
    )
    connection = agent.restconf("admin").connection
    connection.request(
        "PATCH",
        f"/restconf/{RUNNING}",
        headers={
            "Content-Type": "application/json",
            "Content-Length": len(body),
            "Expect": "100-continue",
        },
    )
    assert b"100 Continue" in connection.sock.recv(100)
    with ThreadPoolExecutor() as pool:
        stopping = pool.submit(agent.stop)
        events.until("agent-terminating")
        eventually(lambda: run(*agent.curl("admin", "")).returncode == 7)
        connection.send(body)
        assert connection.getresponse().status == 204
        stopping.result()
    assert len(agent.start().admin.read(TOOL)) == len(TOOLS) + 1


def test_a_start_outwaits_a_dying_agents_hold_on_the_folder(agent):
    agent.kill()
    folder = os.open(agent.folder, os.O_RDONLY)
    fcntl.flock(folder, fcntl.LOCK_EX)
    Timer(0.5, os.close, [folder]).start()
    agent.start().ok("status")
