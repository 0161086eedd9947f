"""Finding a host, and the host's socket."""

import socket
import stat

import pytest
import trio
import trio.testing

import einkorn as ek


@ek.grain
class Bell:
    async def ring(self):
        return "ding"


async def ring(store):
    async with ek.connect(store) as client:
        return await client.lookup(Bell, 1).ring()


async def test_only_the_owner_can_open_the_socket_and_it_goes_with_the_host(store):
    async with ek.open_system(store):
        assert stat.S_IMODE((store / "host.sock").stat().st_mode) == 0o600
    assert not (store / "host.sock").exists()


async def test_a_long_path_works(store):
    deep = store / ("d" * 150) / ("é" * 100)
    async with ek.open_system(deep):
        assert await ring(deep) == "ding"


async def test_a_stale_socket_is_replaced(store):
    store.mkdir()
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(store / "host.sock"))
    async with ek.open_system(store):
        assert await ring(store) == "ding"


async def test_a_second_host_leaves_the_first_ones_socket_alone(host, store):
    with pytest.raises(ek.StoreLocked):
        async with ek.open_system(store):
            pass
    assert await ring(store) == "ding"


async def test_a_host_that_cannot_make_its_socket_warns_and_hosts(store, caplog):
    (store / "host.sock").mkdir(parents=True)
    async with ek.open_system(store) as system:
        assert await system.lookup(Bell, 1).ring() == "ding"
    assert "ek.connect cannot reach this host" in caplog.text


async def test_with_no_host_it_gives_up_at_the_timeout_and_makes_no_store(store, autojump_clock):
    with pytest.raises(ek.NotDelivered, match="found no host"):
        await ring(store)
    assert trio.current_time() == 30
    assert not store.exists()


async def test_it_waits_for_a_host(store):
    async def first():
        assert await ring(store) == "ding"
        answered.set()

    answered = trio.Event()
    async with trio.open_nursery() as nursery:
        nursery.start_soon(first)
        await trio.testing.wait_all_tasks_blocked()
        async with ek.open_system(store):
            await answered.wait()


async def test_a_call_while_the_host_is_away_says_that_it_did_not_run(store):
    async with ek.open_system(store):
        block = ek.connect(store)
        client = await block.__aenter__()
    await trio.testing.wait_all_tasks_blocked()
    with pytest.raises(ek.NotDelivered, match="no host took it"):
        await ek.options(client.lookup(Bell, 1), timeout=0.01).ring()
    await block.__aexit__(None, None, None)


async def test_what_can_never_have_a_host_is_refused_at_once(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ek.StoreError, match="has no clients"):
        await ring(":memory:")
    with pytest.raises(ek.NotDelivered, match="Not a directory"):
        await ring(tmp_path / "file")
    with pytest.raises(ValueError, match="call_timeout"):
        ek.connect(tmp_path, call_timeout=-1)


async def test_the_blocks_exception_comes_out_as_itself(host, store):
    with pytest.raises(KeyError):
        async with ek.connect(store):
            raise KeyError


async def test_a_cancelled_block_can_still_call_as_it_cleans_up(host, store):
    with trio.CancelScope() as scope:
        async with ek.connect(store) as client:
            scope.cancel()
            with trio.CancelScope(shield=True):
                assert await client.lookup(Bell, 1).ring() == "ding"
