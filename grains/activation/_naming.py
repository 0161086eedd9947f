"""From a name to its id."""

from typing import TYPE_CHECKING

from einkorn.store import id_for_name, next_id_in_shard

if TYPE_CHECKING:
    from .._class import GrainClass


def home_id(name: str) -> int:
    """Whoever owns this id settles what the name means."""
    return id_for_name(name)


async def find_id(kind: "GrainClass", name: str) -> tuple[int, bool]:
    """The id of a name, and whether it is bound yet."""
    if kind.unadopted:
        await kind.adopt()
    backend = kind.registry.backend
    if (bound := await backend.resolve(kind.name, name)) is not None:
        return bound, True
    id = home_id(name)
    while True:
        owner = (await backend.load(kind.name, id)).name
        if owner is None and id in kind.active:
            owner = kind.active[id].name
        if owner is None or owner == name:
            return id, False
        id = next_id_in_shard(id)
