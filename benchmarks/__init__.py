"""einkorn's benchmarks. Run `python -m benchmarks --help` from the top of the checkout.

A group is a module with a list of `WORKLOADS` and a list of `TARGETS`. Add it to `GROUPS`.
"""

from . import clients, crashes, durable, heap, in_memory, mail, preemption, slow_disk, tables

GROUPS = {
    "in-memory": in_memory,
    "durable": durable,
    "mail": mail,
    "slow-disk": slow_disk,
    "tables": tables,
    "crashes": crashes,
    "clients": clients,
    "heap": heap,
    "preemption": preemption,
}
WORKLOADS = {workload.name: workload for group in GROUPS.values() for workload in group.WORKLOADS}
TARGETS = [target for group in GROUPS.values() for target in group.TARGETS]
