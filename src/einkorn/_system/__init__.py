"""The one place where the layers are wired together."""

from einkorn.grains.transport import NoHost

from ._client import Client, admin_request, connect
from ._open import open_system
from ._replay import Replayed, replay_turn
from ._resources import resource
from ._system import Statistics, System
