"""Defines each fault that can be injected: what it does, and what ends it."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import NamedTuple

from einkorn._core.time import current_calendar, set_calendar
from einkorn.store.simulated import Operation

from ._link import Mishap
from ._network import Way
from ._process import Process
from ._world import CLIENT, World

_LONGEST_JUMP = 10.0
_CALENDAR_RECHECK = 1.0  # a real node's, which it spares a virtual clock


@dataclass(frozen=True)
class Fault:
    kind: str
    moment: int  # it strikes after this many turns and commits,
    steps: int  # and then this many steps of any task
    luck: int  # seeds its details


class Strike(NamedTuple):
    text: str
    end: Callable[[], object] | None = None  # called when it has lasted its time, or by `settle`


@dataclass(frozen=True)
class Aim:
    world: World
    victim: Process
    seconds: float
    random: Random

    @property
    def span(self) -> str:
        return f"for {self.seconds:.3g} s"

    def others(self) -> list[str]:
        return [CLIENT, *(m for m in self.world.running if m != self.victim.machine)]

    def both_ways(self, others: list[str]) -> list[Way]:
        here = self.victim.machine
        return [way for there in others for way in ((here, there), (there, here))]


# Processes.


def crash(aim: Aim) -> Strike:
    world, machine = aim.world, aim.victim.machine
    wanted = machine in world.machines
    if wanted:
        world.machines.remove(machine)
    if aim.random.random() < 0.5:
        world.wires.cut(aim.both_ways(aim.others()))
    aim.victim.kill()

    def restart() -> None:
        if wanted:
            world.machines.append(machine)
            world.start_missing()

    return Strike(f"{machine} is killed, and stays down {aim.span}", restart)


def power_cut(aim: Aim) -> Strike:
    """Kill a machine which, unlike a killed process, resets no connection."""
    silence, death = isolation(aim), crash(aim)

    def restart() -> None:
        for strike in silence, death:
            assert strike.end is not None
            strike.end()

    return Strike(f"{aim.victim} dies in silence, and stays down {aim.span}", restart)


def restart(aim: Aim) -> Strike:
    aim.victim.stop()
    return Strike(f"{aim.victim} is shut down and started again")


def pause(aim: Aim) -> Strike:
    aim.victim.pause()
    return Strike(f"{aim.victim} is paused {aim.span}", aim.victim.resume)


def join(aim: Aim) -> Strike:
    world = aim.world
    machine = f"node{1 + len({process.machine for process in world.processes})}"
    world.machines.append(machine)
    world.start_missing()
    return Strike(f"{machine} joins")


def drain(aim: Aim) -> Strike | None:
    if (node := aim.victim.node) is None or not aim.world.database.drain(node.runtime.id):
        return None
    node.cluster.roster_has_changed()
    return Strike(
        f"{aim.victim} is drained, and restarted after {aim.seconds:.3g} s", aim.victim.stop
    )


def passivation(aim: Aim) -> Strike | None:
    node = aim.victim.node
    if node is None or not (grains := list(node.registry.activations())):
        return None
    busy = [grain for grain in grains if not grain.ready]
    chosen = grains if aim.random.random() < 0.5 else [aim.random.choice(busy or grains)]
    which = chosen[0].subject if len(chosen) == 1 else f"all its {len(chosen)} grains"
    for grain in chosen:
        grain.passivate()
    return Strike(f"{aim.victim} passivates {which}")


def clock_jump(aim: Aim) -> Strike:
    """Move the calendar. A jump back is undone, so that what was due is due in `settle` too."""

    def jump(seconds: float) -> None:
        set_calendar(current_calendar() + seconds)
        aim.world.scheduler.call_later(_CALENDAR_RECHECK, recheck)

    def recheck() -> None:
        for process in aim.world.serving():
            assert process.node is not None
            for grain_class in process.node.registry.classes.values():
                process.node.registry.scheduler.poll_soon(grain_class)

    size = aim.random.uniform(0, _LONGEST_JUMP)
    if aim.random.random() < 0.5:
        jump(size)
        return Strike(f"the calendar jumps ahead by {size:.3g} s")
    aim.world.note_calendar()
    jump(-size)
    return Strike(f"the calendar is set back by {size:.3g} s, {aim.span}", partial(jump, size))


# The store.


def _mishap(operation: Operation, mishap: Mishap, text: str, aim: Aim) -> Strike:
    aim.victim.link.mishaps.setdefault(operation, deque()).append(mishap)
    return Strike(f"{aim.victim}'s next {text}")


def slow_commit(aim: Aim) -> Strike:
    text = f"commit takes about {aim.seconds:.3g} s"
    return _mishap("commit", Mishap("slow", aim.seconds), text, aim)


def slow_read(aim: Aim) -> Strike:
    text = f"read takes about {aim.seconds:.3g} s"
    return _mishap("read", Mishap("slow", aim.seconds), text, aim)


def store_outage(aim: Aim) -> Strike:
    aim.victim.link.cut()
    return Strike(f"{aim.victim} cannot reach the store {aim.span}", aim.victim.link.mend)


# The network.


def lost_traffic(aim: Aim) -> Strike:
    other = aim.random.choice(aim.others())
    aim.world.wires.cut(aim.both_ways([other]))
    return Strike(f"what is on its way between {aim.victim} and {other} is lost")


def late_traffic(aim: Aim) -> Strike:
    way, wires = aim.random.choice(aim.both_ways(aim.others())), aim.world.wires
    lag = aim.seconds / 4
    wires.set_lag([way], lag)
    text = f"traffic from {way[0]} to {way[1]} is {lag:.3g} s late, {aim.span}"
    return Strike(text, partial(wires.set_lag, [way], 0.0))


def one_way_traffic(aim: Aim) -> Strike:
    way = aim.random.choice(aim.both_ways(aim.others()))
    return _block(aim, [way], f"nothing gets from {way[0]} to {way[1]}")


def isolation(aim: Aim) -> Strike:
    return _block(aim, aim.both_ways(aim.others()), f"{aim.victim} reaches only the store")


def _block(aim: Aim, ways: list[Way], text: str) -> Strike:
    aim.world.wires.block(ways)
    return Strike(f"{text} {aim.span}", partial(aim.world.wires.unblock, ways))


Injection = Callable[[Aim], Strike | None]  # None if there was nothing to strike

_UNHEARD = "is written, but it hears nothing"
ON_ANY: dict[str, Injection] = {
    "crash": crash,
    "restart": restart,
    "pause": pause,
    "passivation": passivation,
    "clock jump": clock_jump,
    "failed commit": partial(_mishap, "commit", Mishap("refused"), "commit fails"),
    "lost commit": partial(
        _mishap, "commit", Mishap("request lost"), "commit is lost, and it hears nothing"
    ),
    "ambiguous commit": partial(_mishap, "commit", Mishap("answer lost"), f"commit {_UNHEARD}"),
    "slow commit": slow_commit,
    "failed read": partial(_mishap, "read", Mishap("refused"), "read fails"),
    "lost traffic": lost_traffic,
    "late traffic": late_traffic,
    "one-way traffic": one_way_traffic,
}
ON_A_CLUSTER: dict[str, Injection] = ON_ANY | {
    "power cut": power_cut,
    "join": join,
    "drain": drain,
    "isolation": isolation,
    "store outage": store_outage,
    "slow read": slow_read,
    "ambiguous claim": partial(
        _mishap, "arrange", Mishap("answer lost"), f"claim or release {_UNHEARD}"
    ),
}
