"""Stores a grain's tells, reminders and tasks, and delivers each until it has taken effect.

_sender -> _outbox -> (a commit) -> _scheduler -> _inbox -> _delivery -> (the receiver's commit)
"""
