"""Forks leave a running system and its store unharmed, and cannot use them."""

import gc
import inspect
import sys

import trio

import einkorn as ek


@ek.grain
class Tally:
    count: int = 0

    async def add(self) -> int:
        self.count += 1
        return self.count

    async def double_in_a_fork(self) -> None:
        count = self.count
        self.count = (await ek.wait(ek.forks.single(lambda fork: sys.exit(2 * count)))).code

    async def play_the_turn_in_forks(self) -> list[str]:
        plays = [lambda: setattr(self, "count", 99), lambda: ek.lookup(Tally, "a")]
        pool = ek.forks.multiple(2, lambda fork: plays[fork.index]())
        return [(await ek.wait(handle)).error.text for handle in pool]


@ek.actor
class Echo:
    async def ping(self) -> str:
        return "pong"


async def test_a_handler_can_fork_but_the_child_is_no_part_of_its_turn(location):
    async with ek.open_system(location) as system:
        tally = system.lookup(Tally, "a")
        await tally.add()
        await tally.double_in_a_fork()
        field, lookup = await tally.play_the_turn_in_forks()
        assert "only the running turn" in field and "only works inside a handler" in lookup
        assert await tally.add() == 3


async def not_refused(touches):
    """Try each in a child, and return those that are not pointed to `ek.connect`."""

    async def touch(action):
        with trio.fail_after(5):
            if inspect.isawaitable(result := action()):
                await result

    unclear = {}
    for name, action in touches.items():
        exit = await ek.wait(ek.forks.single(lambda fork, action=action: touch(action)))
        error = str(getattr(exit, "error", exit))
        if not (error.startswith("SystemClosed") and "ek.connect" in error):
            unclear[name] = error
    return unclear


async def test_a_child_s_use_of_the_parent_s_system_is_refused_and_points_to_connect(location):
    async with ek.open_system(location) as system, system.subscribe("news") as events:
        tally, resting = system.lookup(Tally, "a"), system.lookup(Tally, "b")
        echo = await system.spawn(Echo)
        await tally.add()
        touches = {
            "ask a grain": tally.add,
            "ask an actor": echo.ping,
            "tell": lambda: ek.tell(tally.add),
            "try_tell": lambda: ek.try_tell(echo.ping),
            "remind": lambda: ek.tell_after(0, tally.add),
            "lookup": lambda: system.lookup(Tally, "c").add(),
            "spawn": lambda: system.spawn(Echo),
            "delete": lambda: system.delete(tally),
            "bind": lambda: system.bind("alias", tally),
            "resolve": lambda: system.resolve(Tally, "a"),
            "keys": lambda: anext(system.keys(Tally)),
            "publish": lambda: system.publish("news", 1),
            "listen": lambda: anext(events),
            "statistics": system.statistics,
            "tombstones": system.tombstones.list,
            "parked": system.parked.list,
            "status at rest": lambda: ek.status(resting),
            "stop": lambda: ek.stop(echo),
            "fail": lambda: ek.fail(echo),
            "wait": lambda: ek.wait(echo),
        }
        assert await not_refused(touches) == {}
        assert (await tally.add(), await echo.ping()) == (2, "pong")


async def test_a_child_gets_no_stale_answer_about_the_parent_s_actors_and_grains(system):
    tally, echo = system.lookup(Tally, "a"), await system.spawn(Echo)
    await tally.add()
    touches = {
        "status of a grain": lambda: ek.status(tally),
        "status of an actor": lambda: ek.status(echo),
        "inspect": lambda: system.inspect(echo),
        "stop a grain": lambda: ek.stop(tally),
    }
    assert await not_refused(touches) == {}


async def test_a_child_cannot_open_the_parent_s_store_but_can_open_its_own(tmp_path):
    async def add(folder):
        async with ek.open_system(folder) as system:
            sys.exit(await system.lookup(Tally, "a").add())

    async with ek.open_system(tmp_path / "parent"):
        error = (await ek.wait(ek.forks.single(lambda fork: add(tmp_path / "parent")))).error
        assert error.type == "StoreLocked" and "ek.connect" in error.text
        assert await ek.wait(ek.forks.single(lambda fork: add(tmp_path / "own"))) == ek.Exited(1)


async def test_reads_and_writes_are_right_after_many_forks_under_load(tmp_path, full):
    """py-lmdb 346."""
    answered = [0] * 16

    async def load(key):
        while forking:
            answered[key] += 1
            assert await system.lookup(Tally, key).add() == answered[key]

    async def work(fork):
        gc.collect()
        await trio.lowlevel.checkpoint()

    async with ek.open_system(tmp_path) as system, trio.open_nursery() as nursery:
        forking = True
        for key in range(len(answered)):
            nursery.start_soon(load, key)
        for _ in range(400 if full else 40):
            assert await ek.wait(ek.forks.single(work)) == ek.Exited(0)
            await system.passivate_idle(trio.current_time() + 1000)  # so that they are read again
        forking = False
    async with ek.open_system(tmp_path) as system:
        for key, count in enumerate(answered):
            assert await system.lookup(Tally, key).add() == count + 1 > 1


async def test_a_killed_host_s_busy_forks_are_gone_and_its_store_opens_again(start, tmp_path):
    """Ray 2005."""
    program = start("""
        @ek.grain
        class Tally:
            count: int = 0

            async def add(self) -> int:
                self.count += 1
                return self.count

        def busy(fork):
            say("child", os.getpid())
            sum(range(10**10))  # C code, which never lets go of the interpreter

        def survivor(fork):
            say("detached", os.getpid())
            time.sleep(100)

        async def main():
            async with ek.open_system(sys.argv[1]) as system:
                await system.lookup(Tally, "a").add()
                ek.forks.detach(survivor)
                ek.forks.multiple(2, busy)
                await trio.sleep_forever()

        trio.run(main)
    """)
    [detached], busy = program.children(1, "detached"), program.children(2)
    program.process.kill()
    program.process.wait()
    assert all(child.ends() for child in busy)
    async with ek.open_system(tmp_path / "store") as system:
        assert await system.lookup(Tally, "a").add() == 2
    assert detached.state not in ("gone", "Z")


def test_an_audit_hook_sees_the_fork_in_the_calling_turn_and_can_stop_it(start):
    """That is how replays and `@ek.requires` learn of it."""
    program = start("""
        @ek.grain
        class Forker:
            async def fork(self) -> None:
                try:
                    ek.forks.single(idle)
                except PermissionError as error:
                    say("refused", str(error))

        def hook(event, arguments):
            if event == "os.fork":
                raise PermissionError(ek.context().name)

        async def main():
            async with ek.open_system(":memory:") as system:
                await system.lookup(Forker, "alice").fork()

        sys.addaudithook(hook)
        trio.run(main)
    """)
    program.finish()
    assert program.heard == {"refused": ["alice"]}
