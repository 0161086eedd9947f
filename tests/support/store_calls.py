"""Short ways to call a back end, for the tests of stores."""

from contextlib import nullcontext

from einkorn.store import AT_ONCE, Change, GrainAddress, NewMail


def letter(uid, to=1, stream=0, kind="tell", due=AT_ONCE, type="A", body=b""):
    return NewMail(GrainAddress(type, to), stream.to_bytes(16), uid, kind, body, due)


async def post(backend, *items):
    assert await backend.commit([Change(sends=items)]) == {}


async def due(backend, id=1, now=100, type="A", limit=9999, max_bytes=2**20):
    return await backend.due_mail(type, id, now, limit, max_bytes)


async def uids(backend, *args, **kwargs):
    return "".join(mail.uid for mail in await due(backend, *args, **kwargs))


def quietly(title):
    """A stage of a copy that shows no progress."""
    return nullcontext(lambda done, total: None)
