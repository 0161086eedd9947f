"""The private interface by which actors join a heap."""

from collections import deque
from types import SimpleNamespace

import pytest

from einkorn.supervision.heap import Scope, _scope, add_foreign_type, nodes_in, set_ambient_scope


class Handle:
    def __init__(self, node):
        self.node = node


class SpecialHandle(Handle):
    pass


add_foreign_type(Handle, lambda handle: handle.node)


@pytest.fixture
def handle(heap, closed):
    return SpecialHandle(heap._new_node(lambda: closed.append("foreign")))


def test_a_foreign_value_is_an_edge_and_stays_in_place(heap, Thing, closed, handle):
    seen = []
    with heap.scope():
        heap.roots["holder"] = Thing("holder", lambda self: seen.extend(self.all), all=[handle])
    heap._unpin(handle.node)
    assert not handle.node.collected
    heap.roots.clear()
    assert (closed, seen) == (["foreign", "holder"], [handle])
    heap.roots["again"] = [handle, Handle(None)]
    heap._pin(handle.node), heap._unpin(handle.node), heap._set_edges(handle.node, [handle.node])
    assert closed == ["foreign", "holder"]


def test_the_ambient_scope_serves_where_none_is_open(heap, Thing, closed, handle, monkeypatch):
    heap.roots["handle"] = handle
    heap._unpin(handle.node)
    turn = Scope(heap)
    monkeypatch.setattr(_scope, "_ambient", None)  # so that the system's own is put back
    set_ambient_scope(lambda: turn)
    heap.roots.pop("handle")
    Thing("ambient")
    with heap.scope():
        Thing("explicit")
    assert closed == ["explicit"]
    turn.close()
    assert closed == ["explicit", "foreign", "ambient"]


def test_a_foreign_node_holds_what_its_attributes_reach(heap, Thing, closed, handle):
    with heap.scope():
        heap._set_edges(handle.node, nodes_in({"state": Thing("held")}))
    assert closed == []
    heap._set_edges(handle.node, ())
    assert closed == ["held"]


def test_nodes_in_looks_through_data_but_not_code_or_managed_objects(heap, Thing, handle):
    with heap.scope():
        hidden, thing = Thing("hidden"), Thing("thing")
        thing.inner = hidden
        heap.roots["tracked"] = [thing]
        value = [heap.roots["tracked"], lambda: hidden, type("C", (), {"a": hidden})(), heap, thing]
        value += [value, SimpleNamespace(queue=deque([{handle: 1}]))]
        for _ in range(5_000):
            value = (value,)
        found = list(nodes_in(value))
        assert len(found) == 2 and set(found) == {handle.node, *nodes_in(thing)}


def test_an_error_in_on_collect_is_recorded(heap):
    heap._unpin(heap._new_node(lambda: 1 / 0))
    assert heap.errors[0].message.startswith("ZeroDivisionError")
