"""Implements `@ek.replicate`, by which a class refuses to run on a store that cannot keep it."""

from collections.abc import Callable
from typing import Literal, Never, TypeVar

from einkorn.store import Backend
from einkorn.supervision import Policy, Spec

C = TypeVar("C", bound=type)

_NEEDS = {
    "wing": "a store that outlives the node, such as PostgreSQL",
    "cluster": "PostgreSQL with a synchronous standby (synchronous_standby_names)",
}


class ReplicatePolicy(Policy):
    decorator = "replicate"
    code = "E_CLUSTER_REPLICATE"
    roles = ("grain",)

    def __init__(self, scope: str) -> None:
        self.scope = self.choice("scope", scope, tuple(_NEEDS))


def replicate(scope: Literal["wing", "cluster"] = "wing", **unknown: Never) -> Callable[[C], C]:
    """Say what loss this class's state must survive: the node's, or also the database's."""
    policy = ReplicatePolicy
    for field, name in ("scope", "swarm"), ("protocol", "pbft"):
        if {"scope": scope, **unknown}.get(field) == name:
            raise policy.error(field, f"{name!r} is refused, as no store offers it")
    policy.refuse_unknown(unknown)
    return policy(scope)


def check_replication(spec: Spec, backend: Backend) -> None:
    policy: ReplicatePolicy | None = spec.policies.get(ReplicatePolicy)
    if policy is not None and policy.scope not in backend.scopes:
        problem = f"{policy.scope!r} of {spec.name} needs {_NEEDS[policy.scope]}"
        raise policy.error("scope", f"{problem}, and this store is not that")
