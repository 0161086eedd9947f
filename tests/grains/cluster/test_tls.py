"""Mutual TLS, and the refusal to leave loopback without it. Nothing here leaves loopback."""

import shutil
import socket
import ssl
from datetime import timedelta

import pytest
import trio
from click.testing import CliRunner
from nodes import key_on, node_id, shard_counts
from postgres import until

import einkorn as ek
from einkorn._system.admin import survey
from einkorn.cli import _authority
from einkorn.cli._main import einkorn as command


@ek.grain
class Safe:
    n: int = 0

    async def add(self):
        self.n += 1
        return self.n


CLASSES = [Safe]


@pytest.fixture(scope="module")
def certs(tmp_path_factory):
    """Folders by name. The `hopeful` trusts our authority, but has another's certificate."""
    top = tmp_path_factory.mktemp("certs")

    def make(name, *options):
        words = ["cluster", "certs", top / name, *options]
        assert CliRunner().invoke(command, list(map(str, words))).exit_code == 0

    make("ours"), make("second", "--authority", top / "ours"), make("theirs")
    shutil.copytree(top / "theirs", top / "hopeful")
    with open(top / "hopeful/ca.pem", "ab") as trusted:
        trusted.write((top / "ours/ca.pem").read_bytes())
    shutil.copytree(top / "theirs", top / "mixed")
    shutil.copy(top / "ours/ca.pem", top / "mixed")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_authority, "_BACKDATED", timedelta(days=3))
        old = _authority.Credentials.from_pem(
            *((top / "ours" / name).read_bytes() for name in ("ca.pem", "ca.key"))
        )
        expired = _authority.issue(old, -1)
    shutil.copytree(top / "second", top / "expired")
    (top / "expired/node.pem").write_bytes(expired.certificate_pem())
    (top / "expired/node.key").write_bytes(expired.key_pem())
    return {folder.name: folder for folder in top.iterdir()}


@pytest.fixture
async def node(nodes, certs):
    return await nodes.start(tls=certs["ours"])


async def test_nodes_and_clients_talk_in_tls_1_3(url, nodes, node, certs):
    other = await nodes.start(tls=certs["second"])
    await nodes.balanced()
    async with ek.connect(url, tls=certs["second"]) as client:
        for owner in node, other:
            key = key_on(owner, Safe)
            assert [await by.lookup(Safe, key).add() for by in (node, other, client)] == [1, 2, 3]
        sessions = [s for system in (node, other) for s in system._node.server.sessions]
        assert {session.connection._stream.version() for session in sessions} == {"TLSv1.3"}


@pytest.mark.parametrize(
    "options",
    [
        {"listen": "0.0.0.0:7400", "advertise": "127.0.0.1:7400"},
        {"listen": "[::]:7400", "advertise": "localhost:7400"},
        {"listen": "192.0.2.1:7400"},
        {"listen": "node.invalid:7400"},
        {"advertise": "192.0.2.1:7400"},
        {"advertise": "localhost.invalid:7400"},
    ],
)
def test_beyond_loopback_needs_tls_before_any_socket_is_made(options, monkeypatch):
    monkeypatch.delattr(socket, "socket")
    monkeypatch.delattr(socket, "getaddrinfo")
    with pytest.raises(ValueError, match=r"beyond loopback.*cluster certs"):
        ek.open_system("postgresql:///unused", **options)


def test_a_wildcard_needs_an_address_to_advertise(certs):
    with pytest.raises(ValueError, match="advertise="):
        ek.open_system("postgresql:///unused", listen="0.0.0.0:7400", tls=certs["ours"])


async def test_nothing_is_dialled_beyond_loopback_without_tls(url, nodes, sql, monkeypatch):
    await nodes.start()
    dialled = []

    async def note(*place):
        dialled.append(place)
        raise ConnectionRefusedError

    monkeypatch.setattr(trio, "open_tcp_stream", note)
    sql("update nodes set address = '192.0.2.1:7400'")
    with pytest.raises(ek.NotDelivered, match="beyond loopback"):
        async with ek.connect(url, call_timeout=10):
            pass
    assert dialled == []


@pytest.mark.parametrize(
    ("name", "why"), [("expired", "has expired"), ("mixed", "issuer"), ("absent", "lacks")]
)
def test_files_that_no_peer_would_accept_are_named_at_once(certs, name, why):
    for opening in ek.open_system, ek.connect:
        with pytest.raises(ValueError, match=why):
            opening("postgresql:///unused", tls=certs.get(name, name))


STRANGERS = [(None, "uses TLS"), ("theirs", "same authority"), ("hopeful", "same authority")]


@pytest.mark.parametrize(("name", "why"), STRANGERS)
async def test_a_client_with_no_or_a_wrong_certificate_is_refused(url, node, certs, name, why):
    with pytest.raises(ek.NotDelivered, match=why):
        async with ek.connect(url, tls=certs.get(name), call_timeout=10):
            pass


@pytest.mark.parametrize(("name", "why"), STRANGERS)
async def test_a_node_that_the_living_refuse_does_not_open(nodes, node, certs, sql, name, why):
    before = sql("select shard, owner, tenure from shards order by shard")
    with pytest.raises(ek.StoreError, match=f"cannot join.*{why}"):
        await nodes.start(tls=certs.get(name))
    assert sql("select shard, owner, tenure from shards order by shard") == before
    assert await shard_counts(node, Safe) == {node_id(node): 64}
    assert await node.lookup(Safe, 1).add() == 1


async def test_a_node_with_tls_does_not_join_those_without(nodes, certs):
    await nodes.start()
    with pytest.raises(ek.StoreError, match="has no TLS"):
        await nodes.start(tls=certs["ours"])


def client_context(certs, name=None, newest=ssl.TLSVersion.TLSv1_3):
    context = ssl.create_default_context(cafile=certs["ours"] / "ca.pem")
    context.check_hostname, context.maximum_version = False, newest
    if name is not None:
        context.load_cert_chain(certs[name] / "node.pem", certs[name] / "node.key")
    return context


async def first_words(node, context):
    """A node greets whoever has passed TLS."""
    host, _, port = (await survey(node))["nodes"][0]["address"].partition(":")
    async with await trio.open_tcp_stream(host, int(port)) as plain:
        stream = plain if context is None else trio.SSLStream(plain, context)
        try:
            if context is None:
                await stream.send_all(b"\0\0\0\x0a\x93\0\xa7einkorn")
            return await stream.receive_some()
        except trio.BrokenResourceError:
            return b""


async def test_the_node_itself_turns_away_what_a_client_would_not_try(node, certs, caplog):
    assert b"einkorn" in await first_words(node, client_context(certs, "ours"))
    for context in (
        None,
        client_context(certs),
        client_context(certs, "theirs"),
        client_context(certs, "expired"),
        client_context(certs, "ours", ssl.TLSVersion.TLSv1_2),
    ):
        assert b"einkorn" not in await first_words(node, context)
    await until(lambda: caplog.text.count("a client was disconnected: TLS failed") == 5)
    assert await node.lookup(Safe, 1).add() == 1
