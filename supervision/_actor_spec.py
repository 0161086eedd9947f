"""`@ek.actor`."""

from einkorn._core.errors import DeclarationError

from ._handlers import is_async
from ._policies import RETRY, C
from ._spec import Spec


class ActorSpec(Spec):
    role = "actor"
    hook_arguments = {"on_start": (), "on_stop": ("exit",), "run": ()}

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        if "run" in self.hooks and not is_async(self.members["run"]):
            raise DeclarationError(f"{self.name}.run must be an `async def`", field="run")
        for name, method in self.methods.items():
            if (policy := getattr(method.as_written, RETRY, None)) is not None:
                raise policy.error(name, "is an actor's method, and only a grain's mail is retried")


def actor(cls: C) -> C:
    """Declare an actor: state in memory, one message at a time, restarted after a crash."""
    ActorSpec(cls).publish()
    return cls
