"""Replays a recorded turn, for the tests that `einkorn tombstones replay --as-test` writes."""

import base64
from collections.abc import Mapping
from typing import Any

from einkorn._system._replay import Replayed, replay_turn
from einkorn.grains import Recording


def replay(
    cls: type,
    recording: str,
    *,
    allow_effects: bool = False,
    provide: Mapping[Any, object] | None = None,
) -> Replayed:
    """Run a recorded turn on today's class, with no store. If it still crashes, raise that.

    Otherwise the outcome has the `result`, or the refusal as `error`, and the `fields` after it.
    """
    if provide is not None and not allow_effects:
        raise ValueError("provide is only used with allow_effects=True")
    unpacked = Recording.unpack(base64.b64decode(recording))
    replayed = replay_turn(cls, unpacked, allow_effects=allow_effects, provide=provide)
    if replayed.outcome == "unfinished":
        raise AssertionError(f"the replay could not finish: {replayed.obstacle}")
    if replayed.outcome == "crashed" and replayed.error is not None:
        raise replayed.error
    return replayed
