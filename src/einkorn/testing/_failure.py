"""Defines the error of a simulation, which can be imported without the simulator."""


class SimulationFailure(AssertionError):
    """A scenario failed under one seed. What it raised is the `__cause__`."""

    def __init__(self, message: str, seed: int, faults: tuple[str, ...], trace: str) -> None:
        super().__init__(message, seed, faults, trace)
        self.seed = seed
        self.faults = faults  # those that it takes
        self.trace = trace

    def __str__(self) -> str:
        return str(self.args[0])
