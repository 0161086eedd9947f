"""Finds the pending series that a `tell_every` sets again, so that it is kept and not doubled.

A named series has its name's stream. One that a grain sets for itself has a stream made from its
method, arguments and period, so either is found with one read however many reminders there are.
"""

import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from einkorn._core.codec import Codec
from einkorn._core.errors import EinkornError
from einkorn.store import NewMail, StoredMail
from einkorn.supervision import fingerprint_arguments

from .._keys import digest_of
from ._body import MailBody

if TYPE_CHECKING:
    from ..activation._activation import Activation

_SEARCHED_ROWS = 256
_SEARCHED_BYTES = 2**20


def describe_series(codec: Codec, body: MailBody) -> bytes:
    """Return a digest that is the same for two series just if the second repeats the first."""
    arguments = fingerprint_arguments(codec, codec.decode(body.arguments))
    parts = body.method, arguments.hex(), repr(body.period), body.name or ""
    return digest_of(*parts, body.idempotency_key or "")


def first_match(codec: Codec, wanted: MailBody, rows: Iterable[StoredMail | NewMail]) -> str | None:
    """Return the uid of the first row that is the wanted series."""
    description = describe_series(codec, wanted)
    for row in rows:
        with suppress(EinkornError):  # one that cannot be read is not the same
            body = MailBody.unpack(row.body)
            alike = body.period == wanted.period and body.method == wanted.method
            if alike and describe_series(codec, body) == description:
                return row.uid
    return None


async def own_series(grain: "Activation") -> list[StoredMail]:
    """Return the grain's next reminders that it set for itself.

    Among them is any series that its stream does not find: one that store format 1 holds, or one
    with an argument whose class has gained a field since.
    """
    kind, spec = grain.kind, grain.spec
    rows = await kind.registry.backend.due_mail(
        kind.name, grain.id, sys.float_info.max, _SEARCHED_ROWS, _SEARCHED_BYTES
    )
    own = {grain.subject, *(f"{n}/{grain.identity[1]}" for n in (spec.name, *spec.former_names))}
    return [row for row in rows if row.kind == "reminder" and _sender_of(row) in own]


def _sender_of(row: StoredMail) -> str | None:
    with suppress(EinkornError):
        return MailBody.unpack(row.body).sender
    return None
