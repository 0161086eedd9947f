"""The policies that say what a class reveals, and what its crashes leave behind."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Literal, Never, get_args

from einkorn._core.clock import Duration

from ._policies import C, Policy

MailboxLevel = Literal["none", "summary"]
StateLevel = Literal["none", "redacted", "full"]
MessageLevel = Literal["none", "type_only", "redacted", "full"]
DigestPart = Literal["payload", "state"]


@dataclass(frozen=True)
class ObservePolicy(Policy):
    decorator = "observe"
    code = "E_CLUSTER_OBSERVE"
    mailbox: MailboxLevel = "summary"
    state: StateLevel = "none"
    current_message: MessageLevel = "type_only"


def observe(
    mailbox: MailboxLevel = "summary",
    state: StateLevel = "none",
    current_message: MessageLevel = "type_only",
    **unknown: Never,
) -> Callable[[C], C]:
    """What `system.inspect` and listings of tombstones may show of this class."""
    policy = ObservePolicy
    policy.refuse_unknown(unknown)
    return policy(
        policy.choice("mailbox", mailbox, get_args(MailboxLevel)),
        policy.choice("state", state, get_args(StateLevel)),
        policy.choice("current_message", current_message, get_args(MessageLevel)),
    )


@dataclass(frozen=True)
class TombstonePolicy(Policy):
    decorator = "tombstone"
    code = "E_CLUSTER_TOMBSTONE"
    enabled: bool = True
    digest_includes: frozenset[DigestPart] = frozenset(["payload"])
    retention_window: float = 60.0
    deadly_threshold: int = 3
    quarantine: bool = False
    replay: bool = True


def tombstone(
    enabled: bool = True,
    digest_includes: Collection[str] = ("payload",),
    retention_window: Duration = 60,
    deadly_threshold: int = 3,
    quarantine: bool = False,
    replay: bool = True,
    **unknown: Never,
) -> Callable[[C], C]:
    """What a crash records, when its pattern counts as deadly, and whether that quarantines."""
    policy = TombstonePolicy
    policy.refuse_unknown(unknown)
    policy.choice("enabled", enabled, (True, False))
    if not isinstance(digest_includes, tuple | list | set | frozenset):
        raise policy.error("digest_includes", f"must be a tuple of names, not {digest_includes!r}")
    if quarantine is True and not enabled:
        raise policy.error("quarantine", "counts tombstones, so it needs enabled=True")
    parts = get_args(DigestPart)
    return policy(
        enabled,
        frozenset(policy.choice("digest_includes", part, parts) for part in digest_includes),
        policy.duration("retention_window", retention_window),
        policy.count("deadly_threshold", deadly_threshold),
        policy.choice("quarantine", quarantine, (True, False)),
        policy.choice("replay", replay, (True, False)),
    )
