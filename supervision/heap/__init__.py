"""The heap: objects that are closed at the moment when nothing reaches them any more.

`Heap`, `managed` and the two errors are public. The rest lets actors join a heap as foreign nodes.
"""

from ._errors import Collected, Resurrection
from ._forest import Node
from ._heap import Heap
from ._managed import managed
from ._scope import Scope, set_ambient_scope
from ._values import add_foreign_type, never_look_into, nodes_in
