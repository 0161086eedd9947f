"""`@ek.actor`."""

from einkorn._core.errors import DeclarationError

from ..analysis._decorators import is_async_method, mark_of
from ._policies import RETRY, C
from ._spec import Spec


class ActorSpec(Spec):
    role = "actor"
    hook_arguments = {"on_start": (), "on_stop": ("exit",), "run": ()}

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        if "run" in self.hooks and not is_async_method(self.members["run"]):
            raise DeclarationError(f"{self.name}.run must be an `async def`", field="run")
        for name, method in self.methods.items():
            if (policy := mark_of(method.as_written, RETRY)) is not None:
                raise policy.error(name, "is an actor's method, and only a grain's mail is retried")


def actor(cls: C) -> C:
    """Declare an actor: state in memory, one message at a time, restarted after a crash."""
    ActorSpec(cls).publish()
    return cls
