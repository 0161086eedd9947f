"""A node that is there, but cannot be talked to, is never said to be absent."""

import socket
import threading
from contextlib import suppress

import msgpack
import pytest

from einkorn.grains.transport import _connection

NEEDS_THE_NODE = ["grains stop Account alice", "grains delete Account alice", "quarantine list"]


@pytest.fixture
def listener(store):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("data/host.sock")
        listener.listen(100)
        listener.settimeout(30)
        yield listener


def greet_as_a_later_release(listener):
    greeting = msgpack.packb([0, "einkorn", 999])
    with listener.accept()[0] as peer, suppress(ConnectionError):
        peer.sendall(len(greeting).to_bytes(4, "big") + greeting)
        while peer.recv(4096):
            pass


@pytest.mark.parametrize("command", NEEDS_THE_NODE)
def test_a_node_of_another_release_is_named(einkorn, listener, command):
    node = threading.Thread(target=greet_as_a_later_release, args=[listener])
    node.start()
    line = einkorn.mistake(*command.split())
    node.join()
    assert "version 999 of the protocol" in line
    assert "release" in line


@pytest.mark.parametrize("command", NEEDS_THE_NODE)
def test_a_blocked_node_gets_the_whole_timeout(einkorn, listener, monkeypatch, command):
    monkeypatch.setattr(_connection, "HANDSHAKE_TIMEOUT", 0.05)
    assert "did not answer in 0.2 s" in einkorn.mistake(*command.split(), "--timeout", 0.2)
