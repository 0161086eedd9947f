"""A follower's stream is whole, and is what the store has, however often its host is killed."""

import os
from itertools import pairwise

import postgres
import pytest
from chats import Chat
from hosting import Run
from processes import PATIENCE, with_support

import einkorn as ek


@pytest.mark.full
@pytest.mark.parametrize("kind", ["folder", "postgres"])
def test_a_follower_outlasts_kills_of_a_host_that_is_writing(tmp_path, kind):
    store = tmp_path / "data" if kind == "folder" else postgres.shared().url()
    kills, length, seen = 4, 6000, []

    def host():
        return Run("chats", "--store", store, env=with_support(os.environ))

    def follow_until(token):
        while not seen or seen[-1][1] != token:
            seen.append(follower.receive(PATIENCE))

    with host() as first:
        first.expect("Chat")
        with ek.blocking.connect(store, call_timeout=PATIENCE) as client:
            chat = client.lookup(Chat, "a")
            follower = chat.lines.follow()
            client.call(chat.stream, 10**9)
            follow_until(length)
            first.process.kill()
            for _ in range(kills):
                with host():
                    follow_until(0)  # the task has begun again
                    follow_until(length)
            with host():
                stored = client.call(chat.lines.read, 0, len(seen))
    assert seen == list(enumerate(stored))
    assert stored.count(0) == kills + 1
    assert all(now in (0, before + 1) for before, now in pairwise(stored))
