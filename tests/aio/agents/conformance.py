"""Pydantic AI's own suite for durable engines. test_conformance.py runs it, on anyio's plugin.

No cell is declared: each must pass as `supported`.
"""

import asyncio

import pytest
from pydantic_ai.durable_exec.conformance import DurableEngineSuite, EngineRun

import einkorn as ek
from einkorn.aio.pydantic_ai import EinkornDurability
from einkorn.grains.workflows._journal import Journal


class Engine:
    """Recovers a run by stopping its grain, so that the next call resumes it from the store."""

    name = "einkorn"
    system = None

    def __init__(self, monkeypatch):
        self.outputs, self._monkeypatch = asyncio.Queue(), monkeypatch

    def durability(self):
        return EinkornDurability()

    async def run(self, agent, prompt):
        self.agent, self._host = agent, self.system.lookup(Host, agent.name)
        self._task = await self._host.start(prompt)
        return await self._outcome()

    async def recover(self, run, *, after=None):
        await ek.stop(self._host)
        if after is not None:  # as if the later steps had never been stored
            load = Journal.load
            self._monkeypatch.setattr(
                Journal, "load", lambda journal, steps, *more: load(journal, steps[:after], *more)
            )
        await self._host.wake()
        return await self._outcome()

    async def _outcome(self):
        output = await self.outputs.get()
        while not (steps := await self.system.steps(self._task)) or steps[-1].kind != "wait_until":
            await asyncio.sleep(0.001)
        done = [step.name for step in steps if step.status == "done"]
        failed = [step.name for step in steps if step.status == "failed"]
        return EngineRun(repr(self._task), output, units=done, failed=failed)


@ek.aio.grain
class Host:
    engine: Engine = ek.consume()

    async def start(self, prompt: str):
        return await ek.start_task(self._run, prompt)

    async def wake(self):
        pass

    @ek.workflow
    @ek.retry(backoff=0)
    async def _run(self, prompt: str):
        try:
            output = (await self.engine.agent.run(prompt)).output
        except Exception as error:
            output = error
        self.engine.outputs.put_nowait(output)
        await ek.wait_until(lambda: False)  # a run that has ended is not resumed


class TestEinkorn(DurableEngineSuite):
    @pytest.fixture
    def anyio_backend(self):
        return "asyncio"

    @pytest.fixture
    async def engine(self, monkeypatch, tmp_path_factory):
        engine, store = Engine(monkeypatch), tmp_path_factory.mktemp("store")
        async with ek.aio.open_system(store, provide={Engine: engine}) as engine.system:
            yield engine
