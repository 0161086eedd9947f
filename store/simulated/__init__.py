"""A store in memory that several nodes share. The simulator puts it in the place of a real one."""

from ._backend import SimulatedBackend
from ._database import Database
from ._link import DatabaseLink, Operation
from ._membership import SimulatedRosterReader

__all__ = ["Database", "DatabaseLink", "Operation", "SimulatedBackend", "SimulatedRosterReader"]
