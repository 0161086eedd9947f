"""Defines every error that einkorn raises. docs/reference/errors.md says which undo a turn."""

from datetime import timedelta

from .time import seconds


class EinkornError(Exception):
    """Every error that einkorn itself raises derives from this."""


class Refusal(Exception):
    """A handler says "no": it is an answer, not a crash. A grain rolls back all the same."""


class DeclarationError(EinkornError):
    """A class or a policy is declared wrongly. `code` names the rule, `field` the culprit."""

    def __init__(self, message: str, code: str = "E_DECLARATION", field: str | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.field = field

    def __str__(self) -> str:
        return f"{self.args[0]} [{self.code}]"


class InvalidKey(EinkornError, ValueError):
    """A grain's key is neither a u64, nor a name of 1 to 1,024 UTF-8 bytes, nor a UUID."""


class NameTaken(EinkornError):
    """The name is already bound to another grain."""


class NotProvided(EinkornError, LookupError):
    """Nothing supplies an `ek.consume()` field."""


class NotSendable(EinkornError):
    """A value cannot be sent or stored. Nothing was."""


class TooLarge(EinkornError):
    """A value is past a limit. Nothing was sent or stored."""


class SchemaError(EinkornError):
    """Stored or received bytes do not fit today's classes. They stay untouched."""


class StoreError(EinkornError):
    """The store failed, and the turn did not take effect."""


class StoreLocked(StoreError):
    """Another system is hosting this store."""


class MailboxFull(EinkornError):
    """The message found no room, or was dropped to make some. It did not run."""


class NotDelivered(EinkornError):
    """The deadline passed before the message began. It will not run."""


class ActorGone(EinkornError):
    """The actor has ended."""


class SystemClosed(EinkornError):
    """The system is shutting down or has shut down, and the turn did not take effect."""


class Deadlock(EinkornError):
    """The ask would have closed a cycle of turns that wait for each other. It was not sent."""


class TurnTimeout(EinkornError, TimeoutError):
    """A grain's turn ran past its `turn_timeout`, and was rolled back as a crash."""


class OutcomeUnknown(EinkornError):
    """The turn may or may not have taken effect."""


class Quarantined(EinkornError):
    """This input has crashed its receiver too often, and is refused without running."""


class ActorQuarantined(Quarantined, ActorGone):
    """The actor was not restarted, because it keeps crashing in the same way."""


class WrongState(Refusal, EinkornError):
    """`@ek.in_state` does not allow this message in the present state."""


class Duplicate(Refusal, EinkornError):
    """Another grain has these values of a unique index, so the turn was rolled back."""

    def __init__(self, message: str, fields: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.fields = fields


class RemoteError(EinkornError):
    """Stands in for an exception of another process that cannot be rebuilt in this one."""

    def __init__(self, name: str, text: str, traceback: str) -> None:
        super().__init__(name, text, traceback)
        self.name = name
        self.text = text
        self.traceback = traceback

    def __str__(self) -> str:
        return f"{self.name}: {self.text}"


class KeyReused(EinkornError):
    """The idempotency key was used before with other arguments. This call did not run."""


class Lagged(EinkornError):
    """A subscriber has missed events, or a Log's reader entries. It can go on with the next."""

    start: int | None = None  # of a Log: the first offset that is left


class Retry(Exception):
    """A handler raises this to roll back, leave no tombstone, and get the message again."""

    def __init__(self, after: float | timedelta | None = None) -> None:
        super().__init__(*() if after is None else (after,))
        self.after = None if after is None else seconds(after, "after", zero=True)


class Interrupted(BaseException):
    """`ek.cancel` has cancelled this workflow. The steps with which it cleans up still run."""


class WorkflowFailed(EinkornError):
    """The workflow has crashed, is parked or was cancelled. Its `__cause__` says why."""

    _was_cancelled = False  # that cause is no `Exception`, and so is not stored


class PledgeViolation(EinkornError):
    """A turn opened a socket, file or process that its class's `@ek.requires` does not name."""


class Moved(EinkornError):
    """The box is empty: its object has been handed to an actor."""


# A program catches the rest by their bases. They are here as errors are stored by module and name.


class ProcessKilled(EinkornError):
    """A parked message ended its process each time that it ran, and so left no exception."""


class UnknownWorkflow(WorkflowFailed, LookupError):
    """Nothing is kept of the workflow any more."""


class ShardMoved(NotDelivered):
    """The grain is not on this node, or no longer. The message had no effect here."""

    id: int | None = None  # that its name is bound to


class Unhosted(NotDelivered):
    """No node offers the class."""


class NoHost(NotDelivered):
    """No node took the call, so nothing was sent."""


class NoNode(NoHost):
    """Nothing is running on the store at all, as opposed to running and not answering."""


class TurnedAway(NoHost):
    """A node cannot be reached from here as things are, so waiting for it will not help."""


class NodeGone(ActorGone):
    """The call was for one node in particular, which is not in the cluster."""
