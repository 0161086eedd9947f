"""Other actors go on answering beside a handler that never leaves its loop."""

from time import perf_counter

import trio

import einkorn as ek

from ._model import Target, Trial, Workload, check


@ek.actor
@ek.reductions(yield_at="loop_backedge")
class Spinner:
    async def spin(self) -> None:
        while True:
            pass


@ek.actor
class Echo:
    async def echo(self, number: int) -> int:
        await trio.lowlevel.checkpoint()  # so that the call needs the scheduler
        return number


async def latency_beside_a_spinner(trial: Trial) -> float:
    async with ek.open_system(":memory:") as system:
        spinner, echo = await system.spawn(Spinner), await system.spawn(Echo)
        await ek.tell(spinner.spin)
        waits: list[float] = []
        end = perf_counter() + trial.seconds
        while (began := perf_counter()) < end:
            check("the echo", await echo.echo(len(waits)), len(waits))
            waits.append(perf_counter() - began)
        check("the spinner's having run", (await ek.status(spinner)).yields > len(waits), True)
        await ek.stop(spinner, "killed")
    return sorted(waits)[len(waits) * 99 // 100] * 1e3


WORKLOADS = [
    Workload("spinner-p99", "Ask beside `while True: pass`, p99", "ms", latency_beside_a_spinner)
]
TARGETS = [Target("spinner-p99", under=10)]
