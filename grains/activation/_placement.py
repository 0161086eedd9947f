"""The seam between grains and a cluster: whether a grain is here, and where else its messages go.

Each grain class has a `Placement`. On a store with one host that is `SingleNode`, so the code of
grains is the same with and without a cluster.
"""

from collections.abc import Collection
from typing import Any, NoReturn, Protocol, TypeVar

from einkorn.store import CancelMail, NewMail
from einkorn.supervision import Message, Ref, Target

from .._keys import Key

G_contra = TypeVar("G_contra", contravariant=True)  # an activation


class Placement(Protocol[G_contra]):
    """Says where the grains of one class are, and reaches those on other nodes."""

    @property
    def transactions(self) -> Any:
        """The `Cluster` of `atomic/_nodes.py`, or None if there are no other nodes."""

    @property
    def is_shared(self) -> bool:
        """Whether other nodes write to the store too."""

    @property
    def has_shards(self) -> bool:
        """Whether any grain of the class has its place on this node."""

    @property
    def held_shards(self) -> Collection[int]:
        """The numbers of its shards on this node. A store with one host has one shard."""

    @property
    def is_owned_anywhere(self) -> bool:
        """Whether some node of a cluster owns shards of the class."""

    def is_here(self, key: Key) -> bool:
        """Tell whether that grain may be activated on this node now."""

    def may_own(self, key: Key) -> bool:
        """Tell whether it is here, or may be again after a handover that is not over."""

    def is_winding_down(self, grain: G_contra) -> bool:
        """Tell whether its shard is to be handed over, so that no new step should begin here."""

    async def is_remote(self, key: Key) -> bool:
        """Tell whether another node may have it in memory."""

    def enter(self, grain: G_contra, key: Key) -> bool:
        """Count an activation into that key's shard. Return False if the key is not here."""

    def leave(self, grain: G_contra) -> None:
        """Count an activation out of its shard, if it is in one."""

    def pack(self, id: int, grain: G_contra) -> None:
        """Count a grain that has been packed by its id, in place of its activation."""

    def unpack(self, id: int, grain: G_contra | None) -> None:
        """Count it by its new activation again or, with None, count it out."""

    def learn_name(self, name: str, id: int | None) -> None:
        """Note the id that a name leads to, if any, whose shard may be another than the name's."""

    def remote_target(self, ref: Ref) -> Target:
        """Return what takes a message for a grain that is not here."""

    def send_again(self, ask: Message, error: BaseException) -> bool:
        """Take back this node's own ask if it failed as the store or the shard was lost."""

    async def wait_for_store(self, deadline: float) -> bool:
        """After a `StoreError`, wait for another try, or return False if none would do better."""

    def announce(self, item: NewMail | CancelMail) -> None:
        """Tell the owner of a grain that is not here that its stored mail has changed."""

    async def request(self, ref: Ref, name: str, *arguments: object) -> Any:
        """Have the grain's owner do one of `transport/_requests.py`, and return the result."""

    def request_later(self, ref: Ref, name: str, *arguments: object) -> None:
        """Make such a request in the background, where a failure is only logged."""


class SingleNode:
    """The placement of every class on a store with one host: all its grains are here."""

    transactions = None
    is_shared = False
    has_shards = True
    held_shards = (0,)
    is_owned_anywhere = False

    def of(self, grain_class: object) -> "SingleNode":
        return self

    def is_offered(self, name: str) -> bool:
        return False

    def is_here(self, key: Key) -> bool:
        return True

    may_own = is_here

    def is_winding_down(self, grain: object) -> bool:
        return False

    async def is_remote(self, key: Key) -> bool:
        return False

    def enter(self, grain: object, key: Key) -> bool:
        return True

    def send_again(self, ask: Message, error: BaseException) -> bool:
        return False

    async def wait_for_store(self, deadline: float) -> bool:
        return False

    def _do_nothing(self, *arguments: object, **named: object) -> None:
        pass

    def _no_other_node(self, *arguments: object, **named: object) -> NoReturn:
        raise AssertionError("a store with one host has no grain elsewhere")

    leave = pack = unpack = learn_name = _do_nothing
    remote_target = announce = request = request_later = _no_other_node
