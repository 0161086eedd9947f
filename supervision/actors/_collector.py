"""Joins actors to the heap, so that an unowned actor stops once nothing reaches it.

An actor's attributes are ordinary Python, so its edges cannot be followed as they change: they
are looked over after each turn, and meanwhile the turn's scope holds whatever it has been given.
A system has none until its first unowned actor or managed object, and pays nothing till then.
"""

from collections.abc import Iterable, Iterator
from contextvars import Context
from functools import partial
from weakref import WeakSet

import trio

from einkorn._core.failures import built_in, leaves

from ..heap import Heap, Node, Scope, add_foreign_type, never_look_into, nodes_in, set_ambient_scope
from ..turns._cell import Cell
from ..turns._message import Message
from ..turns._turn import CURRENT, Turn
from ._actor import Actor
from ._lifecycle import leave
from ._ref import ActorRef
from ._runtime import Collector, NodeRuntime


class ActorCollector(Collector):
    """Follows which cells, turns and messages hold which nodes of the heap."""

    def __init__(self, runtime: NodeRuntime) -> None:
        self.heap = Heap()
        self._runtime = runtime
        self._unowned: dict[Cell, Node] = {}
        self._actors: dict[Node, Actor] = {}
        self._rooted: dict[Cell, Node] = {}  # grains and the other actors, once they hold a node
        self._edges: dict[Cell, list[Node]] = {}  # of the cells that are looked over
        self._kept: set[Cell] = set()
        self._met_nodes: WeakSet[Turn] = WeakSet()

    def adopt(self, actor: Actor, spawner: Turn) -> None:
        """Put an actor with no owner into the heap, held by the turn that spawns it."""
        node = self._unowned[actor] = self.heap._new_node(partial(self._collected, actor))
        actor.join_heap(node)
        self._actors[node] = actor
        self._hand_to(spawner, [node])
        self.heap._unpin(node)

    def _collected(self, actor: Actor) -> None:
        if (node := self._unowned.pop(actor, None)) is not None:
            del self._actors[node]
            self._edges.pop(actor, None)
            leave(actor)

    def scope_of(self, message: Message) -> Scope:
        if message.held is None:
            message.held = Scope(self.heap)
        scope: Scope = message.held
        return scope

    def scope_of_turn(self, turn: Turn) -> Scope:
        """Return the scope of a turn that meets a node other than in its arguments."""
        self._met_nodes.add(turn)
        return self.scope_of(turn.message)

    def hand_value_to(self, turn: Turn | None, value: object) -> None:
        self._hand_to(turn, nodes_in(value))

    def _hand_to(self, turn: Turn | None, nodes: Iterable[Node]) -> None:
        followed = turn is not None and turn.cell.runtime is self._runtime and turn.is_running()
        for node in nodes:
            if turn is not None and followed:
                scope = self.scope_of_turn(turn)
                scope.hold(node)
                scope.sweep(self._has_ended)  # a `run` may meet actors without end
            elif (actor := self._actors.get(node)) is not None:
                self.keep(actor)

    def _has_ended(self, node: Node) -> bool:
        return node.kind == "foreign" and node not in self._actors

    def keep(self, actor: Actor) -> None:
        if actor not in self._kept and actor in self._unowned:
            self._kept.add(actor)
            self.heap._pin(self._unowned[actor])

    def message_queued(self, message: Message) -> None:
        """Have a message hold its receiver and its arguments, until it has run or been dropped."""
        cell = message.target.local_cell
        if cell is not None and (receiver := self._unowned.get(cell)) is not None:
            self.scope_of(message).hold(receiver)
        for node in _in_arguments(message):
            self.scope_of(message).hold(node)

    def turn_ended(self, turn: Turn) -> None:
        cell, message, transaction = turn.cell, turn.message, turn.transaction
        if turn.result is not None and message.awaited and not message.one_way:
            self.hand_value_to(message.recipient, turn.result)
        if transaction is not None and transaction.has_later_sends:
            for node in self._edges.get(cell, ()):  # it may have told one, and then dropped it
                self.scope_of(message).hold(node)
        beside = cell.turn is not None  # another turn, whose own end will see what has gone
        if (cell in self._edges and not beside) or self._was_given_nodes(turn):
            self.look_over(cell, only_adding=beside)
        if transaction is None or message.handler.spec is None:  # else the transaction lets go
            message.let_go()

    def turn_raised(self, turn: Turn, error: BaseException) -> None:
        """Hand over the refs in a refusal, which is an answer as a result is."""
        awaited = turn.message.awaited and not turn.message.one_way
        if awaited and isinstance(error, Exception) and turn.handler.refuses(error):
            carried = [(built_in(leaf, "args"), vars(leaf)) for leaf in leaves(error)]
            self.hand_value_to(turn.message.recipient, carried)

    def _was_given_nodes(self, turn: Turn) -> bool:
        starting = turn.handler.spec is None  # its arguments are in the options
        return starting or turn in self._met_nodes or _carries_nodes(turn.message)

    def look_over(self, cell: Cell, *, only_adding: bool = False) -> None:
        """Find a cell's edges anew. While another of its turns runs, none may be dropped."""
        edges = list(nodes_in(cell.holdings()))
        if only_adding:
            edges = list(dict.fromkeys(edges + self._edges.get(cell, [])))
        if not edges and cell not in self._edges:
            return
        node = self._unowned.get(cell) or self._rooted.get(cell)
        if node is None:
            node = self._rooted[cell] = self.heap._new_node(None)
        self._edges[cell] = edges
        self.heap._set_edges(node, edges)

    def follows(self, cell: Cell) -> bool:
        return cell in self._edges

    def reminder_set(self, actor: Actor, message: Message) -> None:
        if _carries_nodes(message):
            self.look_over(actor, only_adding=True)

    def reminder_over(self, actor: Actor, message: Message) -> None:
        if _carries_nodes(message):
            self.look_again(actor)

    def look_again(self, actor: Actor) -> None:
        if actor in self._edges:
            self.look_over(actor, only_adding=actor.turn is not None)

    def cell_ended(self, cell: Cell) -> None:
        self._edges.pop(cell, None)
        if (node := self._rooted.pop(cell, None)) is not None:
            self.heap._unpin(node)
        if (node := self._unowned.pop(cell, None)) is not None:
            del self._actors[node]
            self.heap._set_edges(node, ())
            if cell in self._kept:
                self.heap._unpin(node)
        self._kept.discard(cell)


def _in_arguments(message: Message) -> Iterator[Node]:
    if message.sent is not None:  # else they are all scalars
        yield from nodes_in((message.args, message.kwargs))


def _carries_nodes(message: Message) -> bool:
    return next(_in_arguments(message), None) is not None


def _node_of_ref(ref: object) -> Node | None:
    assert isinstance(ref, ActorRef)
    return ref._actor.node


def _scope_of_running_turn() -> Scope | None:
    turn = CURRENT.get()
    if turn is None or not turn.is_running():
        return None
    assert isinstance(turn.cell.runtime, NodeRuntime)
    return turn.cell.runtime.get_collector().scope_of_turn(turn)


add_foreign_type(ActorRef, _node_of_ref)
# Through one of these, a look over an actor's attributes would reach the whole process.
never_look_into(trio.Nursery, trio.CancelScope, trio.lowlevel.Task, Context, Message, Turn, Cell)
set_ambient_scope(_scope_of_running_turn)
