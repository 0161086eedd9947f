"""`@ek.actor`."""

from einkorn._core.errors import DeclarationError

from ._policies import C
from ._spec import Spec, is_async


class ActorSpec(Spec):
    role = "actor"
    hook_arguments = {"on_start": (), "on_stop": ("exit",), "run": ()}

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        if "run" in self.hooks and not is_async(self.members["run"]):
            raise DeclarationError(f"{self.name}.run must be an `async def`", field="run")


def actor(cls: C) -> C:
    """Declare an actor: state in memory, one message at a time, restarted after a crash."""
    ActorSpec(cls).publish()
    return cls
