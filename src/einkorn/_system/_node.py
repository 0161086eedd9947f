"""A running node: the parts of one system."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from einkorn._core.codec import Codec, Limits
from einkorn._core.log import Log
from einkorn.grains import GrainSpec, Registry
from einkorn.store import Backend, Committer
from einkorn.supervision import Host, Undertaker, teach_codec_actor_refs
from einkorn.tombstones import Archive


@dataclass(frozen=True)
class Settings:
    classes: list[GrainSpec] | None
    provide: Mapping[Any, object]
    call_timeout: float
    shutdown_timeout: float
    max_active: int
    limits: Limits
    max_uncommitted: int
    max_tombstones: int


class Node:
    def __init__(self, backend: Backend, settings: Settings) -> None:
        self.settings = settings
        self.backend = backend
        backend.max_tombstones = settings.max_tombstones
        log = Log()
        committer = Committer(backend, log, settings.max_uncommitted)
        codec = Codec(settings.limits)
        self.host = host = Host(codec, committer, log, settings.provide, settings.call_timeout)
        teach_codec_actor_refs(host)
        self.archive = Archive(backend)
        host.undertaker = Undertaker(host, self.archive)
        host.grains = self.registry = Registry(host, backend, settings.classes, settings.max_active)
