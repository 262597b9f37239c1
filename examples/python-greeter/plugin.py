"""A room whose guests are seated and greeted."""

from itertools import count

from overpane_plugin import (
    Call,
    Change,
    Datastore,
    Edits,
    Error,
    Handler,
    Path,
    Reply,
    StateRequest,
    View,
    export,
    host,
)

GREETING = "/greeter:greeting"
GUEST = "/greeter:guests/guest"
DEFAULT_GREETING = "Hello, $name!"


@export
class Greeter(Handler):
    def __init__(self) -> None:
        self.seats_taken = 0

    def validate(self, change: Change, view: View) -> None:
        if change.schema == GREETING and change.new is not None and "$name" not in change.new:
            raise Error.invalid_value("a greeting must contain $name", app_tag="impersonal")

    def apply(self, change: Change, view: View) -> None:
        if change.schema != GUEST:
            return
        if change.old is None:
            # The count comes last, so that nothing is left done if this fails.
            message = view.get(GREETING, DEFAULT_GREETING).replace("$name", change.new["name"])
            host.notify("/greeter:greeted", {"message": message})
            self.seats_taken += 1
        elif change.new is None:
            self.seats_taken -= 1

    def state(self, request: StateRequest, view: View) -> None:
        request.put("/greeter:seats-taken", self.seats_taken)

    def invoke(self, call: Call, view: View) -> Reply:
        """Runs `check-in`, the module's only operation."""
        name = call.input["name"]
        taken = {guest["seat"] for guest in view.entries(GUEST, "name")}
        seat = next(seat for seat in count(1) if seat not in taken)
        yield Edits(Datastore.EPHEMERAL).create(Path(GUEST, name), {"name": name, "seat": seat})
        return {"seat": seat}
