"""Plays random histories on the agent and on a plain model, and compares after every step."""

import random
import re
from collections import Counter

import pytest
from harness import EFFECTIVE, EPHEMERAL, RUNNING
from rules_model import CASES, KNOBS, Model, under, with_entries

PRIORITIES = {"c1": 1, "c2": 1, "c3": 2, "c4": 3, "c5": 3}
LISTS = ("team", "route", "port")
OWNER = "overpane-i2rs:owner"
STEPS = 600


def document(changes):
    arena = {}
    for (top, *rest), value in changes.items():
        if top in LISTS:
            entries = arena.setdefault(top, [{"name": rest[0]}])
            entries[0] |= value if top == "route" else dict.fromkeys(rest[1:], value)
        elif top == "pick":
            arena.setdefault(top, {})[rest[0]] = value
        else:
            arena[top] = rest or value
    return {"arena:arena": arena}


def units(arena):
    """Each unit with its value and its metadata."""
    for top, content in arena.items():
        if top == "score":
            yield (top,), content, arena.get("@score")
        elif top == "tag":
            notes = arena.get("@tag", [None] * len(content))
            yield from (((top, tag), True, note) for tag, note in zip(content, notes, strict=True))
        for node in content if top in LISTS else [content] if top == "pick" else []:
            at = (top, node["name"]) if top in LISTS else (top,)
            leaves = {
                name: value for name, value in node.items() if name[0] != "@" and name != "name"
            }
            if top in LISTS:
                yield at, leaves if top == "route" else True, node.get("@")
            if top != "route":
                yield from (
                    ((*at, name), value, node.get(f"@{name}")) for name, value in leaves.items()
                )


def unit_at(path):
    return tuple(re.findall(r"\w+", re.sub(r"\[(name|\.)=", " ", path)))[2:]


def url(prefix):
    return "/arena:arena" + "".join(f"={word}" if word in "ab" else f"/{word}" for word in prefix)


def instance(prefix):
    key = "." if prefix[:1] == ("tag",) else "name"
    return re.sub(r"=(.)", rf"[{key}='\1']", url(prefix))


def errors_of(reply):
    found = set()
    for error in reply.errors(reply.status) if reply.status >= 400 else []:
        tag, info = error.get("error-app-tag"), error.get("error-info", {})
        rest = (info[OWNER], int(info[f"{OWNER}-priority"])) if tag == "outranked" else ()
        found.add((tag, unit_at(error["error-path"]), *rest) if tag else (error["error-tag"],))
    return found


def facts(name, members):
    if name in ("preempted", "released", "evicted"):
        rest = [members["winner"]] if name == "preempted" else []
        return [(name, unit_at(path), *rest) for path in members["path"]]
    if name == "priority-changed":
        return [(name, members["priority"])]
    return [(name,)] if name.startswith("reevaluation") else []


class History:
    def __init__(self, agent, seed):
        self.admin, self.model, self.random = agent.admin, Model(PRIORITIES), random.Random(seed)
        self.clients = {name: agent.restconf(name) for name in PRIORITIES}
        self.events = {name: client.subscribe() for name, client in self.clients.items()}
        self.seen = Counter()

    def changes(self):
        pick, name = self.random.choice, self.random.choice("ab")
        return pick(
            [
                {("score",): pick([1, 2])},
                {("tag", name): True},
                {("pick", pick(list(CASES))): pick([1, 2])},
                {("pick", "left"): pick([1, 2]), ("pick", "right"): pick([1, 2])},
                {("team", name): True},
                {("team", name, pick(["size", "rank"])): pick([1, 2])},
                {("route", name): {pick(["via", "cost"]): pick([1, 2])}},
                {("port", name, "speed"): pick([1, 2])},
            ]
        )

    def prefix(self):
        unit = next(iter(self.changes()))
        return unit[
            : self.random.choice([2, 2, 3] if unit[0] in (*LISTS, "tag") else [0, 1, 1, 2, 2, 2])
        ]

    def send(self, client, datastore, changes):
        ((unit, _), *_), body = changes.items(), document(changes)
        if unit[0] == "route":
            return client.send("PUT", datastore + url(unit), body["arena:arena"])
        return client.merge(datastore, body)

    def write(self, name):
        changes = self.changes() | (self.changes() if self.random.random() < 0.2 else {})
        tops = [unit[0] for unit in changes]
        if len(set(tops)) < len(tops) or "route" in tops:
            changes = dict([next(iter(changes.items()))])
        return (
            changes,
            self.send(self.clients[name], EPHEMERAL, changes),
            self.model.write(name, changes),
        )

    def replace(self, name):
        entry, size = ("team", self.random.choice("ab")), self.random.choice([1, 2])
        changes = dict.fromkeys(under((*entry, "rank"), self.model.values)) | {
            (*entry, "size"): size
        }
        reply = self.clients[name].send("PUT", EPHEMERAL + url(entry), {"team": [{"size": size}]})
        return changes, reply, self.model.write(name, changes)

    def delete(self, name):
        prefix = self.prefix()
        return (
            prefix,
            self.clients[name].send("DELETE", EPHEMERAL + url(prefix)),
            self.model.delete(name, prefix),
        )

    def withdraw(self, name):
        prefix = self.prefix()
        reply = self.clients[name].call("overpane-i2rs:withdraw", {"path": instance(prefix)})
        return prefix, reply, self.model.withdraw(name, prefix)

    def commit(self, _):
        changes = self.changes()
        return changes, self.send(self.admin, RUNNING, changes), self.model.commit(changes)

    def delete_local(self, _):
        prefix = self.prefix()
        return (
            prefix,
            self.admin.send("DELETE", RUNNING + url(prefix)),
            self.model.delete_local(prefix),
        )

    def knob(self, _):
        name, usual = self.random.choice(list(KNOBS.items()))
        other = self.random.choice([2, 3]) if name == "local-priority" else not usual
        value = other if self.random.random() < 0.3 else usual
        reply = self.admin.merge(RUNNING, {"overpane-agent:policy": {name: value}})
        return (name, value), reply, self.model.set_knob(name, value)

    def priority(self, name, priority=None):
        priority = priority or self.random.randint(1, 3)
        reply = self.admin.merge(
            RUNNING, {"overpane-agent:clients": {"client": [{"name": name, "priority": priority}]}}
        )
        return priority, reply, self.model.set_priority(name, priority)

    def read(self, datastore, query=""):
        return list(units(self.admin.read(f"{datastore}/arena:arena{query}") or {}))

    def compare(self):
        model, ephemeral = self.model, self.read(EPHEMERAL, "?with-owner")
        assert {unit: value for unit, value, _ in self.read(RUNNING)} == model.local
        assert {unit: value for unit, value, _ in ephemeral} == with_entries(model.values)
        assert {unit: value for unit, value, _ in self.read(EFFECTIVE)} == model.effective()
        assert {unit: value for unit, value, _ in self.read("data")} == model.effective()
        owners = {
            unit: (note[OWNER], note["overpane-i2rs:priority"])
            for unit, _, note in ephemeral
            if note
        }
        assert owners == {
            unit: (model.owner(unit), model.priorities[model.owner(unit)]) for unit in model.values
        }
        # An event too many is read in place of the client's next one.
        for name, expected in model.take_news().items():
            told = []
            while len(told) < len(expected):
                told += facts(*self.events[name].next())
            assert sorted(told) == sorted(expected), name
            self.seen.update(fact[0] for fact in told)

    def step(self):
        weights = {
            self.write: 45,
            self.replace: 5,
            self.delete: 15,
            self.withdraw: 5,
            self.commit: 10,
            self.delete_local: 6,
            self.knob: 9,
            self.priority: 5,
        }
        (action,) = self.random.choices(list(weights), list(weights.values()))
        name = self.random.choice(list(PRIORITIES))
        what, reply, errors = action(name)
        print(name, action.__name__, what, reply.status)
        assert errors_of(reply) == (errors or set())
        self.seen.update(error[0] for error in errors or ())
        self.compare()


@pytest.mark.parametrize("seed", range(4))
def test_the_agent_agrees_with_a_plain_model_of_the_rules(make_agent, seed):
    clients = [f"{name}:{priority}" for name, priority in PRIORITIES.items()]
    history = History(make_agent(clients=clients, modules=["arena"]).start(), seed)
    for _ in range(STEPS):
        history.step()
    for name in PRIORITIES:
        history.priority(name, 9)
        history.compare()
    assert set(history.seen) >= {
        "preempted",
        "released",
        "evicted",
        "outranked",
        "local-wins",
        "not-ephemeral",
        "data-missing",
    }
