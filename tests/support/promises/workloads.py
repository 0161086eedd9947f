"""The workloads by name. Each gives the simulator's setup for a number of nodes and a seed."""

from . import feed
from . import workload as turns
from .atomic import workload as transactions
from .flows import workload as workflows
from .indexes import workload as indexes

WORKLOADS = {
    "turns": turns.setup_for,
    "transactions": transactions.setup_for,
    "history": feed.setup_for,
    "indexes": indexes.setup_for,
    "workflows": workflows.setup_for,
}
