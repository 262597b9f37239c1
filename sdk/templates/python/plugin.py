"""The handler of the YANG module __MODULE__."""

from overpane_plugin import Call, Change, Error, Handler, StateRequest, View, export, host


@export
class __TYPE__Plugin(Handler):
    def validate(self, change: Change, view: View) -> None:
        """Judges a change. To refuse it, raise Error.invalid_value("why")."""

    def apply(self, change: Change, view: View) -> None:
        """Carries out a change. `change.old` and `change.new` are JSON values, or None."""
        verb = "removed" if change.new is None else "set"
        host.log("info", f"{verb} {change.path}")

    def state(self, request: StateRequest, view: View) -> None:
        """Gives operational state, with request.put(path, value)."""

    def invoke(self, call: Call, view: View) -> None:
        """Runs an RPC or an action, and returns its output."""
        raise Error.not_supported(f"{call.schema} is not implemented")
