"""A store in memory that several nodes share. The simulator puts it in the place of a real one."""

from ._backend import SimulatedBackend
from ._database import Database
from ._membership import DatabaseLink, Operation, SimulatedRosterReader

__all__ = ["Database", "DatabaseLink", "Operation", "SimulatedBackend", "SimulatedRosterReader"]
