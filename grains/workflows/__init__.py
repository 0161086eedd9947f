"""Workflows: tasks whose steps are stored, so that they go on where they were.

A *run* is a task's row, which says when it is next due, and a journal of records under its grain.
It is resumed by running its method from the top, with the stored results in place of the steps.
"""

from ._api import (
    branch,
    in_workflow,
    need_run,
    result,
    semaphore,
    sleep,
    step,
    step_options,
    wait_until,
)
from ._host import GrainRuns, WorkflowHost, workflow
from ._layout import HEADS, Entry, Head, Keys, Outcome, records_under
from ._reading import (
    StepInfo,
    end_runs,
    error_text,
    find_run,
    forget_workflows,
    has_keeper,
    list_runs,
    notes_for_dropped,
    read_outcome,
    retries_of_resting,
    state_now,
    steps_of,
    steps_page,
    wait_for_outcome,
    wake_watchers,
)
from ._run import Run
from ._sequencer import Step
from ._steps import BRANCH, Work, perform
from ._verify import verify_workflows
