"""The capability that a durable agent is given."""

from contextvars import ContextVar
from typing import Any

from pydantic_ai import AgentRunResult, RunContext, ToolCallPart, ToolDefinition
from pydantic_ai.capabilities import ValidatedToolArgs, WrapRunHandler, WrapToolExecuteHandler
from pydantic_ai.durable_exec import (
    JSON_CODEC,
    BaseDurabilityCapability,
    DurabilityEngineSpec,
    conversation_id_from_run_id,
    replay_scope,
)
from pydantic_ai.tools import AgentDepsT

from einkorn.grains.workflows import in_workflow, sleep, step

from ._events import EventWaiter
from ._steps import AgentRuns, NotStorable, StepBackend, branch_for

# For the hooks that are not told which run they serve.
_RUN_NAME: ContextVar[str] = ContextVar("einkorn.agent_run", default="")


def _not_storable(error: Exception) -> NotStorable:
    return NotStorable(f"the agent's step has a result that pydantic cannot make JSON of: {error}")


class EinkornDurability(BaseDurabilityCapability[AgentDepsT]):
    """Makes each model request and tool call of an agent a step, when it runs in a workflow.

    Anywhere else, a step included, the agent runs as it does without this.
    """

    engine_spec = DurabilityEngineSpec(
        engine_name="einkorn",
        durable_unit_noun="step",
        durable_container_noun="workflow",
        codec=JSON_CODEC,
        serialization_failure=_not_storable,
        toolset_lifecycles={
            "function": "enter-always",
            "mcp": "enter-in-durable-unit",  # so a resumed run connects only if it has to
            "dynamic": "enter-never",
        },
        # The library wraps only the toolsets that the agent was made with.
        unsupported_runtime_toolset_kinds=frozenset({"function", "mcp", "dynamic"}),
    )

    @property
    def in_durable_context(self) -> bool:
        return in_workflow()

    def get_durable_operation_backend(self) -> StepBackend:
        return StepBackend(self.name, self.default_model_id)

    def get_default_run_id(self) -> str | None:
        return AgentRuns.here().new_id(self.name) if in_workflow() else None

    def get_default_conversation_id(self, run_id: str) -> str | None:
        return conversation_id_from_run_id(run_id) if in_workflow() else None

    async def durable_sleep(self, seconds: float) -> None:
        await sleep(max(seconds, 0), name=f"{_RUN_NAME.get()}/sleep")

    def external_event_waiter(self) -> EventWaiter:
        return EventWaiter(_RUN_NAME.get())

    async def wrap_run(
        self, ctx: RunContext[AgentDepsT], *, handler: WrapRunHandler
    ) -> AgentRunResult[Any]:
        if not in_workflow():
            return await handler()
        outer = _RUN_NAME.set(AgentRuns.here().name_of(self.name, ctx.run_id))
        try:
            with replay_scope():
                result = await super().wrap_run(ctx, handler=handler)
        finally:
            _RUN_NAME.reset(outer)
        with branch_for(self.name, ctx):
            await _keep_timestamps(result)
        return result

    async def wrap_tool_execute(
        self,
        ctx: RunContext[AgentDepsT],
        *,
        call: ToolCallPart,
        tool_def: ToolDefinition,
        args: ValidatedToolArgs,
        handler: WrapToolExecuteHandler,
    ) -> Any:
        """Give a branch to each call of a tool that is no step, but may take steps."""
        execute = super().wrap_tool_execute
        if tool_def.durable is not False or not in_workflow():
            return await execute(ctx, call=call, tool_def=tool_def, args=args, handler=handler)
        with branch_for(self.name, ctx):
            return await execute(ctx, call=call, tool_def=tool_def, args=args, handler=handler)


async def _keep_timestamps(result: AgentRunResult[Any]) -> None:
    """Give the new messages the times that they first had.

    The library reads the system's clock for them. A workflow that hands them to its grain would
    then have other arguments for that step when it is resumed, and be parked.
    """
    parts: list[Any] = [one for new in result.new_messages() for one in (new, *new.parts)]
    stamped = [part for part in parts if hasattr(part, "timestamp")]
    times = await step("timestamps", lambda: [part.timestamp for part in stamped])
    for part, time in zip(stamped, times, strict=False):  # new code may have other parts
        part.timestamp = time
