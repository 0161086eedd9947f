"""A grain's quarantine: one poison message is refused, or all if it cannot activate."""

from einkorn._core.errors import Quarantined
from einkorn.supervision import Lifecycle, Spec
from einkorn.tombstones import Mark, unpack_marks


def in_force(spec: Spec, data: bytes) -> tuple[Mark, ...]:
    """Read the stored marks, without those that have lapsed as the class's code has changed."""
    return tuple(mark for mark in unpack_marks(data) if mark.code_version == spec.code_version)


def lifecycle_of(marks: tuple[Mark, ...], otherwise: Lifecycle) -> Lifecycle:
    return otherwise if activation_refusal(marks) is None else "quarantined"


def activation_refusal(marks: tuple[Mark, ...]) -> Quarantined | None:
    """Return the error for all messages, if the grain's activation keeps crashing."""
    mark = next((mark for mark in marks if mark.scope == "activation"), None)
    return None if mark is None else refusal(mark, "its activation")


def refusal(mark: Mark, what: str) -> Quarantined:
    problem = f"{what} keeps crashing with {mark.error_type} in {mark.method}"
    remedy = "change the code, or use `einkorn quarantine clear`"
    return Quarantined(f"{mark.subject} did not run the message, as {problem}: {remedy}")
