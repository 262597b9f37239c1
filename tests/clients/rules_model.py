"""The rules of docs/rules.md on flat dictionaries, for the module `arena`.

A unit is a tuple such as `("team", "a", "size")`. That of an entry itself has the value True.
"""

from collections import defaultdict

CASES = {"left": "pair", "right": "pair", "single": "single"}
KNOBS = {
    "ephemeral-writes": True,
    "ephemeral-overrides-local": True,
    "local-update-overrides-ephemeral": False,
    "local-priority": 0,
}


def under(prefix, units):
    return [unit for unit in units if unit[: len(prefix)] == prefix]


def rivals(unit, units):
    """The units in another case of the choice."""
    if unit[0] != "pick":
        return []
    return [other for other in under(("pick",), units) if CASES[other[1]] != CASES[unit[1]]]


def with_entries(values):
    """Adds the entries that lead to these units."""
    return {unit[:2]: True for unit in values if len(unit) == 3} | values


class Model:
    def __init__(self, priorities):
        self.priorities, self.knobs = dict(priorities), dict(KNOBS)
        self.local, self.values, self.holders = {}, {}, {}
        self.waiting, self.news = defaultdict(set), defaultdict(set)

    def owner(self, unit):
        return max(self.holders[unit], key=self.priorities.get)

    def effective(self):
        shown = {unit: value for unit, value in self.local.items() if not rivals(unit, self.values)}
        return with_entries(shown | self.values)

    def take_news(self):
        news, self.news = self.news, defaultdict(set)
        return news

    def hides(self, unit, value):
        return self.local.get(unit, value) != value or bool(rivals(unit, self.local))

    def may_hide(self, client):
        return (
            self.knobs["ephemeral-overrides-local"]
            and self.priorities[client] >= self.knobs["local-priority"]
        )

    def drop(self, unit):
        del self.values[unit], self.holders[unit]
        for client in self.waiting.pop(unit, ()):
            self.news[client].add(("released", unit))

    def evict(self, unit):
        for client in self.holders[unit]:
            self.news[client].add(("evicted", unit))
        self.drop(unit)

    def settle(self):
        for unit, value in list(self.values.items()):
            is_orphan = unit[0] == "port" and unit[:2] not in self.local
            if is_orphan or (self.hides(unit, value) and not self.may_hide(self.owner(unit))):
                self.evict(unit)

    def objections(self, client, unit, value):
        if not self.knobs["ephemeral-writes"]:
            yield "ephemeral-writes-off", unit
        if value is not None and self.values.get(unit) == value:
            return
        if value is not None and self.hides(unit, value) and not self.may_hide(client):
            yield "local-wins", unit
        if unit[0] == "port" and unit[:2] not in self.local:
            yield "not-ephemeral", unit[:2]
        owner = self.owner(unit) if unit in self.values else client
        if owner != client and self.priorities[client] <= self.priorities[owner]:
            self.waiting[unit].add(client)
            yield "outranked", unit, owner, self.priorities[owner]

    def write(self, client, changes):
        """A value of None deletes. Returns the errors."""
        for unit in [unit for unit, value in changes.items() if value is not None]:
            changes = dict.fromkeys(rivals(unit, self.values)) | changes
        errors = {error for change in changes.items() for error in self.objections(client, *change)}
        for unit, value in {} if errors else changes.items():
            holders = self.holders.setdefault(unit, [])
            self.waiting[unit].discard(client)
            if value is not None and self.values.get(unit) == value:
                holders += [] if client in holders else [client]
                continue
            losers = set(holders) - {client}
            for loser in losers:
                self.news[loser].add(("preempted", unit, client))
            if value is None:
                self.drop(unit)
            else:
                self.waiting[unit] |= losers
                self.values[unit], self.holders[unit] = value, [client]
        return errors

    def delete(self, client, prefix):
        units = under(prefix, self.values)
        return self.write(client, dict.fromkeys(units)) if units else {("data-missing",)}

    def withdraw(self, client, prefix):
        for unit in under(prefix, self.values):
            self.waiting[unit].discard(client)
            self.holders[unit] = [holder for holder in self.holders[unit] if holder != client]
            if not self.holders[unit]:
                self.drop(unit)
        self.settle()

    def commit(self, changes):
        for unit, value in changes.items():
            for rival in rivals(unit, self.local):
                del self.local[rival]
            self.local = with_entries(self.local | {unit: value})
            if self.knobs["local-update-overrides-ephemeral"]:
                covering = [unit] if unit in self.values and value is not True else []
                for victim in covering + rivals(unit, self.values):
                    self.evict(victim)
        self.settle()

    def delete_local(self, prefix):
        units = under(prefix, self.local)
        for unit in units:
            del self.local[unit]
        self.settle()
        return set() if units else {("data-missing",)}

    def set_knob(self, name, value):
        self.knobs[name] = value
        self.settle()

    def set_priority(self, client, priority):
        if self.priorities[client] != priority:
            self.news[client] |= {
                ("priority-changed", priority),
                ("reevaluation-started",),
                ("reevaluation-completed",),
            }
        self.priorities[client] = priority
        self.settle()
