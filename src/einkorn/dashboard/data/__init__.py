"""Works out the views of stored data: grains and workflows.

Invariant: a request reads a bounded number of records, in short steps, and writes nothing. What a
class's `@ek.observe` hides is neither sent nor used to choose or to order what is sent.
"""

from ._classes import Classes
from ._find import find_grains
from ._grain import describe_grain
from ._workflows import describe_run, list_workflows

__all__ = ["Classes", "describe_grain", "describe_run", "find_grains", "list_workflows"]
