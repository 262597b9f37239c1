"""Locks, candidate, confirmed commits, startup and files, through ncclient."""

from harness import RUNNING, TEMP, config, eventually, outline, refused, rpc, shop, temp

BROKEN = config(shop("<job><id>1</id><tool>absent</tool></job>"))


def degrees(agent, datastore="running"):
    return agent.admin.read(f"ds/ietf-datastores:{datastore}/{TEMP}")


def commit(session, value, **options):
    session.edit_config(config(temp(value)), target="candidate")
    session.commit(**options)


def drop(session):
    session._session.close()


def test_a_lock_keeps_other_sessions_and_restconf_out_until_its_session_is_killed(agent):
    holder, other = agent.netconf(), agent.netconf()
    holder.lock("running")
    assert f">{holder.session_id}<" in refused("lock-denied", other.lock, "running").info
    refused("lock-denied", other.unlock, "running")
    refused("in-use", other.edit_config, config(temp(60)), target="running")
    refused("in-use", other.commit)
    agent.admin.merge(RUNNING, {TEMP: 60}).error(409, "in-use")
    holder.edit_config(config(temp(61)), target="running")

    refused("invalid-value", other.kill_session, other.session_id)
    refused("invalid-value", other.kill_session, "999")
    other.kill_session(holder.session_id)
    other.lock("running")
    eventually(lambda: not holder.connected)
    other.unlock("running")
    refused("operation-failed", other.unlock, "running")
    assert degrees(agent) == 61


def test_candidate_is_checked_at_validate_and_commit_and_a_commit_survives_a_restart(agent):
    session = agent.netconf()
    session.edit_config(BROKEN, target="candidate")
    refused("lock-denied", session.lock, "candidate")
    refused("data-missing", session.validate, "candidate")
    refused("data-missing", session.commit)
    session.discard_changes()
    session.edit_config(config(temp(99)), target="candidate")
    refused("invalid-value", session.validate, "candidate")
    refused(
        "invalid-value", rpc, session, f"<validate><source>{config(temp(99))}</source></validate>"
    )
    rpc(session, f"<validate><source>{config(temp(60))}</source></validate>")
    session.edit_config(config(temp(62)), target="candidate")
    session.validate("candidate")
    assert (degrees(agent), degrees(agent, "candidate")) == (None, 62)
    session.commit()
    agent.restart()
    assert degrees(agent) == 62


def test_edits_to_a_locked_candidate_go_when_the_session_drops(agent):
    session = agent.netconf()
    session.lock("candidate")
    session.edit_config(config(temp(60)), target="candidate")
    refused("in-use", agent.netconf().discard_changes)
    drop(session)
    eventually(lambda: degrees(agent, "candidate") is None)


def test_an_unconfirmed_commit_is_undone_by_time_cancel_a_dropped_session_and_a_restart(agent):
    commit(agent.netconf(), 60)
    for timeout, undo in [
        ("1", lambda _: None),
        ("600", lambda one: one.cancel_commit()),
        ("600", drop),
        ("600", lambda _: agent.restart()),
    ]:
        session = agent.netconf()
        commit(session, 61, confirmed=True)
        assert degrees(agent) == 61
        commit(session, 62, confirmed=True, timeout=timeout)
        undo(session)
        eventually(lambda: degrees(agent) == 60)


def test_a_confirmed_commit_belongs_to_its_session_or_its_token(agent):
    first, second = agent.netconf(), agent.netconf()
    commit(first, 60, confirmed=True)
    refused("in-use", second.commit)
    refused("lock-denied", second.lock, "running")
    agent.admin.merge(RUNNING, {TEMP: 50}).error(409, "in-use")
    commit(first, 61, confirmed=True, persist="token")
    first.close_session()
    refused("in-use", second.commit)
    refused("invalid-value", second.cancel_commit, persist_id="wrong")
    rpc(second, "<commit><persist-id>token</persist-id></commit>")
    agent.restart()
    assert degrees(agent) == 61


def test_a_confirmed_commit_that_fails_validation_leaves_no_timer(agent):
    session = agent.netconf()
    session.edit_config(BROKEN, target="candidate")
    refused("data-missing", session.commit, confirmed=True, timeout="1")
    assert "no commit awaits" in refused("operation-failed", session.cancel_commit).message
    agent.admin.merge(RUNNING, {TEMP: 60}).expect()


def test_candidate_and_a_pending_commit_outlast_a_change_of_schema(agent):
    session = agent.netconf()
    commit(session, 60)
    commit(session, 61, confirmed=True)
    session.edit_config(config(temp(62)), target="candidate")
    (agent.scratch / "extra.yang").write_text(
        "module aaa { namespace aaa; prefix a; leaf x { type string; } }"
    )
    agent.ok("plugin", "install", agent.scratch / "extra.yang")
    session.cancel_commit()
    assert (degrees(agent), degrees(agent, "candidate")) == (60, 62)


def test_a_distinct_startup_is_a_setting(make_agent):
    agent = make_agent().start()
    assert ":startup" not in agent.netconf().server_capabilities
    settings = agent.folder / "overpane.toml"
    settings.write_text(settings.read_text().replace("startup = false", "startup = true"))
    agent.restart()
    session = agent.netconf()
    assert ":startup" in session.server_capabilities
    commit(session, 60)
    session.copy_config("running", "startup")
    session.edit_config(config(temp(61)), target="running")
    assert outline(session.get_config("startup", ("subtree", temp(""))).data) == "desired-temp=60"
    refused("invalid-value", session.edit_config, config(temp(99)), target="startup")
    agent.restart()
    assert degrees(agent) == 60

    agent.admin.merge(RUNNING, {TEMP: 63}).expect()
    assert degrees(agent, "startup") == 63
    agent.netconf().delete_config("startup")
    agent.restart()
    assert "desired-temp" not in outline(agent.netconf().get_config("running").data)


def test_urls_name_files_in_one_folder(agent):
    session, files = agent.netconf(), agent.folder / "files"
    commit(session, 60)
    session.copy_config("running", "file:///saved.xml")
    commit(session, 61)
    session.validate("file:///saved.xml")
    session.copy_config("file:///saved.xml", "running")
    assert degrees(agent) == 60
    (files / "edit.xml").write_text(config(temp(62)))
    session.edit_config("file://localhost/edit.xml", format="url", target="ephemeral")
    assert agent.admin.read(f"data/{TEMP}") == 62
    refused("access-denied", agent.netconf("low").validate, "file:///saved.xml")
    session.delete_config("file:///saved.xml")

    outside = agent.scratch / "outside.xml"
    outside.write_text(config(temp(50)))
    (files / "link.xml").symlink_to(outside)
    for url in [
        "file:///saved.xml",
        "file:///link.xml",
        f"file://{outside}",
        "file:///..%2F..%2Foutside.xml",
        "ftp://127.0.0.1/edit.xml",
    ]:
        refused("invalid-value", session.copy_config, url, "candidate")
    refused("invalid-value", session.copy_config, "running", "running")
