"""Makes a step of each operation of an agent, under a name that a resumed workflow gives again.

The name is the agent's run, then the tool call if there is one, and then the operation. A tool
call's id is part of the model's stored response, so parallel tools may begin in any order.
"""

from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

from pydantic_ai import ModelHTTPError, RunContext, UserError
from pydantic_ai.durable_exec import (
    BoundDurableOperation,
    DurableOperation,
    DurableOperationId,
    JournalCallableOperationBackend,
    RoleBasedOperationConfig,
    is_non_retryable,
    model_error_retry_after,
    record_durable_unit,
)

from einkorn.grains.workflows import BRANCH, Run, Step, Work, branch, need_run, perform
from einkorn.supervision import context

Params = TypeVar("Params")
Wire = TypeVar("Wire")
Result = TypeVar("Result")

_MAX_RETRY_AFTER = 3600.0
_PASSING_STATUSES = (408, 409, 425, 429)  # of those from 400 to 499


class AgentRuns:
    """Names the agents' runs in one workflow, by the order in which they begin in their branch."""

    _all: "WeakKeyDictionary[Run, AgentRuns]" = WeakKeyDictionary()

    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str]] = Counter()
        self._names: dict[str | None, str] = {}

    @classmethod
    def here(cls) -> "AgentRuns":
        return cls._all.setdefault(need_run("a durable agent"), cls())

    def new_id(self, agent: str) -> str:
        name = self._new_name(agent)
        run_id = "/".join(filter(None, (context().message_id, BRANCH.get(), name)))
        self._names[run_id] = name
        return run_id

    def name_of(self, agent: str, run_id: str | None) -> str:
        if run_id not in self._names:  # the caller's own id, which may differ after a resumption
            self._names[run_id] = self._new_name(agent)
        return self._names[run_id]

    def _new_name(self, agent: str) -> str:
        self._counts[key := (BRANCH.get(), agent)] += 1
        return agent if self._counts[key] == 1 else f"{agent}#{self._counts[key]}"


def branch_for(agent: str, ctx: RunContext[Any]) -> AbstractContextManager[None]:
    """Return the branch of that run, or of its tool call."""
    name = AgentRuns.here().name_of(agent, ctx.run_id)
    return branch(f"{name}/{ctx.tool_call_id}" if ctx.tool_call_id else name)


class NotStorable(UserError):
    """An operation has had its effect, and its result cannot be stored. That parks the workflow."""


class _Operation(Work):
    """Is retried as any step, unless the library or the provider says that this cannot help."""

    has_run = False

    def call(self, step: Step) -> Any:
        self.has_run = True
        return super().call(step)

    def may_pass(self, error: BaseException) -> bool:
        return super().may_pass(error) and not isinstance(error, NotStorable)

    def is_worth_retrying(self, error: BaseException) -> bool:
        if isinstance(error, ModelHTTPError) and 400 <= error.status_code < 500:
            return error.status_code in _PASSING_STATUSES
        return not is_non_retryable(error)

    def pause_asked_by(self, error: BaseException) -> float | None:
        asked = model_error_retry_after(error, maximum=_MAX_RETRY_AFTER)
        return super().pause_asked_by(error) if asked is None else asked


class _InBranch(Generic[Params, Wire, Result]):
    """Calls an operation in the branch of the run or tool call that its parameters name."""

    def __init__(self, agent: str, bound: BoundDurableOperation[Params, Wire, Result]) -> None:
        self._agent, self._bound = agent, bound

    @property
    def operation(self) -> DurableOperation[Params, Wire, Result]:
        return self._bound.operation

    async def __call__(self, params: Params, *, config: object | None = None) -> Result:
        ctx: Any = getattr(params, "ctx", None) or getattr(params, "run_context", None)
        with branch_for(self._agent, ctx):
            return await self._bound(params, config=config)


class StepBackend(JournalCallableOperationBackend[None]):
    """Runs the operations of one agent as steps."""

    def __init__(self, agent: str, default_model_id: str | None) -> None:
        config = RoleBasedOperationConfig(model=None, event=None, capability=None, tool=None)
        super().__init__(agent_name=agent, default_model_id=default_model_id, config=config)
        self._agent = agent

    def bind(
        self, operation: DurableOperation[Params, Wire, Result]
    ) -> BoundDurableOperation[Params, Wire, Result]:
        return _InBranch(self._agent, super().bind(operation))

    def execution_attempt(self) -> int:
        return context().attempt

    async def execute(
        self,
        *,
        operation_id: DurableOperationId,
        name: str,
        body: Callable[[], Awaitable[object]],
        cache_key: tuple[object, ...],
        config: None,
    ) -> object:
        run = need_run("a durable agent")
        work, name = _Operation(run, body), name.removeprefix(f"{self._agent}__")
        try:
            return await perform(run, "step", name, b"", work.act)
        finally:
            record_durable_unit(executed=work.has_run)
