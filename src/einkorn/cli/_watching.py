"""Reloads an app's classes as its files change, for `run --reload`."""

import sys
from contextlib import closing
from dataclasses import replace
from functools import partial

import trio

from einkorn._core.errors import EinkornError
from einkorn._system import System
from einkorn.grains import GrainSpec
from einkorn.supervision import Spec, declared

from ._app import App
from ._command import Problem
from ._modules import Modules
from ._output import say

_TICK_MS = 500  # how often it looks for modules that handlers have imported


class Watcher:
    def __init__(self, app: App) -> None:
        try:
            import watchfiles
        except ImportError:
            install = 'pip install "/path/to/einkorn[reload]"'
            raise Problem(f"--reload needs watchfiles: {install}") from None
        self._watch = watchfiles.watch
        self._app = app
        self._modules = Modules(app)
        self._failing = False

    async def follow(self, system: System) -> None:
        while True:
            await self._follow_present_folders(system)

    async def _follow_present_folders(self, system: System) -> None:
        """Reload as these folders change. A subfolder may be the store, and is not watched."""
        folders = self._modules.folders()
        if not folders:
            await trio.sleep(_TICK_MS / 1000)
            return
        events = self._watch(
            *folders,
            watch_filter=lambda _, path: path.endswith(".py"),
            recursive=False,
            stop_event=_Cancellation(),
            rust_timeout=_TICK_MS,
            yield_on_timeout=True,
        )
        with closing(events):
            first = True  # a file may have changed before the watch began
            while self._modules.folders() == folders:
                changes = await trio.to_thread.run_sync(next, events, None)
                await trio.lowlevel.checkpoint()
                if changes or first:
                    await self._reload(system)
                first = False
                self._modules.take_in_new()

    async def _reload(self, system: System) -> None:
        was_failing, self._failing = self._failing, False
        if not (changed := self._modules.changed()):
            if was_failing:
                _report("The files match the running code again", "green")
            return
        running = _classes()
        try:
            accept = partial(self._carry_provisions_over, system)
            imported = self._modules.import_again(set(changed), accept)
        except Problem as problem:
            for spec in running:
                Spec.publish(spec)  # the import may have defined it again before it failed
            self._failing = True
            _report(f"Still on the old code: {problem.message}", "red")
            return
        specs = [spec for spec in _classes() if _is_from(spec, imported)]
        swapped = ", ".join(await _swap_in(system, specs)) or "no class"
        files = ", ".join(sorted(path.name for path in changed.values()))
        _report(f"Reloaded {swapped}, as {files} changed", "green")

    def _carry_provisions_over(self, system: System) -> None:
        """Keep what is provided, under keys that may be classes that were just defined again."""
        app = replace(self._app, module=sys.modules[self._modules.name])
        provided = system._runtime._provided
        assert isinstance(provided, dict)
        by_name = {repr(key): value for key, value in provided.items()}
        for key in app.provide or ():
            if repr(key) in by_name:
                provided.setdefault(key, by_name[repr(key)])
            else:
                _report(f"`provide` has gained {key!r}, which takes a restart", "red")


class _Cancellation:
    """Stops the watching thread when the task that waits for it is cancelled."""

    def is_set(self) -> bool:
        try:
            trio.from_thread.check_cancelled()
        except trio.Cancelled:
            return True
        return False


def _classes() -> list[Spec]:
    return [*declared("grain"), *declared("actor")]


def _is_from(spec: Spec, modules: set[str]) -> bool:
    """Say whether one of these modules defines the class now, and has not removed it."""
    found: object = sys.modules[spec.cls.__module__] if spec.cls.__module__ in modules else None
    for name in spec.cls.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is spec.cls


async def _swap_in(system: System, specs: list[Spec]) -> list[str]:
    """Reload each class, and return the names of those that were not refused."""
    registry, swapped = system._registry, []
    for spec in specs:
        # Or a lookup by the first one's new code would swap the second in, with no trial.
        if isinstance(spec, GrainSpec) and (kind := registry.kinds.get(spec.name)) is not None:
            registry.hold_back(kind, spec)
    for spec in specs:
        try:
            await system.reload(spec.cls)
        except EinkornError as error:
            _report(f"{spec.name} was not reloaded: {error}", "red")
        else:
            swapped.append(spec.name)
    return sorted(swapped)


def _report(text: str, style: str) -> None:
    say(text, style)
    sys.stdout.flush()
