"""Ways to break the engine on purpose. A simulator that misses one of them proves little."""

import copy
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from types import SimpleNamespace
from unittest.mock import patch

import einkorn as ek
from einkorn.grains import Delivery, Recording
from einkorn.grains.activation._activation import Activation
from einkorn.grains.activation._idempotency import IdempotencyCheck
from einkorn.grains.activation._transaction import TombstoneWrite
from einkorn.grains.activation.suspects._suspects import Suspects
from einkorn.grains.atomic._attempt import Attempt
from einkorn.grains.data.history._feed import Cursor
from einkorn.grains.data.indexes._catalog import Progress
from einkorn.grains.data.indexes._observer import IndexObserver
from einkorn.grains.data.indexes._reconciling import Reconciling
from einkorn.grains.logs._follower import Follower
from einkorn.grains.mail._inbox import Inbox
from einkorn.grains.mail._outbox import Outbox
from einkorn.grains.transport.client import Call
from einkorn.grains.transport.server._incoming import _CallId
from einkorn.grains.workflows._journal import Journal
from einkorn.grains.workflows._run import BodyTurn, Run
from einkorn.grains.workflows._semaphores import Semaphores
from einkorn.grains.workflows._sends import _Call
from einkorn.grains.workflows._sweeper import RunSweeper
from einkorn.store import Change, Committer
from einkorn.store.kv import _commit as kv_commit
from einkorn.store.kv._mail_writes import MailWrites
from einkorn.store.simulated import Database, SimulatedBackend
from einkorn.store.simulated._membership import Member, SimulatedMembership
from einkorn.supervision import Cell, Turn

from .flows import witness as flows

PLANTED = {}


@dataclass
class Planted:
    replacements: Callable  # gives (class, name, function); each function gets the original first
    promises: set[int | str]  # one of these is found broken
    nodes: int
    shown_by: tuple[str, ...]  # with only these kinds of fault, it takes few seeds
    is_slow: bool  # all the same

    @property
    def workload(self):
        if "history" in self.promises:
            return "history"
        if self.promises & {"unique", "index"}:
            return "indexes"
        if self.promises <= set(flows.PROMISES):
            return "workflows"
        return "transactions" if "atomic" in self.promises else "turns"

    @contextmanager
    def in_place(self):
        with ExitStack() as stack:
            for cls, name, function in self.replacements():
                stack.enter_context(patch.object(cls, name, _given(getattr(cls, name), function)))
            yield


def _given(original, function):
    return lambda *args, **kwargs: function(original, *args, **kwargs)


def plant(*promises, nodes=1, shown_by=(), is_slow=False):
    def note(replacements):
        name = replacements.__name__.replace("_", "-")
        PLANTED[name] = Planted(replacements, set(promises), nodes, shown_by, is_slow)

    return note


def nothing(*_):
    return None


@plant(3)
def reply_before_the_commit():
    def submit(original, committer, writer, change, size, settle):
        original(committer, writer, change, size, nothing)
        settle(None)

    yield Committer, "submit", submit


@plant(1, nodes=3, shown_by=("slow commit", "pause"))
def skip_the_fence():
    def while_in_force(original, member, operation, action):
        if operation != "commit":
            return original(member, operation, action)
        return member.link.perform(operation, lambda: action(member.term))

    yield Member, "while_in_force", while_in_force
    yield Database, "_fence", nothing


@plant(2)
def skip_the_rollback():
    yield Activation, "roll_back", nothing


@plant(4, shown_by=("crash",))
def deliver_a_message_twice():
    """Its row goes in a commit of its own, so it takes a crash between the two."""

    def prepare(original, delivery, change, result, failure):
        change = original(delivery, change, result, failure)
        if change is not None and change.consume:
            delivery.left, change.consume = change.consume, ()
        return change

    def after_commit(original, delivery, failed):
        if failed is None and (rows := getattr(delivery, "left", None)):
            delivery.target.write(Change(consume=rows))
        original(delivery, failed)

    yield Delivery, "prepare", prepare
    yield Delivery, "after_commit", after_commit


@plant(4, shown_by=("crash",))
def drop_a_reminder():
    """Only one that an earlier host left."""

    async def due_mail(original, backend, *arguments):
        rows = await original(backend, *arguments)
        lost = [mail for mail in rows if mail.kind == "reminder" and mail.inherited]
        if lost:
            await backend._database.commit([Change(consume=lost)])
        return [mail for mail in rows if mail not in lost]

    yield SimulatedBackend, "due_mail", due_mail


@plant(1, shown_by=("passivation",))
def activate_before_the_last_has_left():
    def passivate(original, grain):
        original(grain)
        for key in [key for key, other in grain.grain_class.active.items() if other is grain]:
            del grain.grain_class.active[key]

    yield Activation, "passivate", passivate


@plant(2, shown_by=("ambiguous commit",))
def take_an_unknown_outcome_for_a_failure():
    async def commit(original, backend, changes):
        try:
            return await original(backend, changes)
        except ek.OutcomeUnknown as error:
            raise ek.StoreError(str(error)) from None

    yield SimulatedBackend, "commit", commit


@plant(1, 2, 4, nodes=3, shown_by=("ambiguous commit",))
def try_a_call_again_whose_commit_went_through():
    async def find_outcome(original, backend):
        await original(backend)

    yield SimulatedBackend, "find_outcome", find_outcome


@plant(2, 3)
def send_the_mail_of_a_failed_turn():
    def prepare(original, outbox, change, result, failure):
        return original(outbox, change, result, None)

    yield Outbox, "prepare", prepare


@plant(4, shown_by=("lost traffic",))
def run_a_resent_call_again():
    yield _CallId, "is_surely_new", lambda *_: True


@plant(4)
def forget_a_key_when_an_earlier_crash_commits():
    def after_commit(original, once, failed):
        _, once._uncommitted = once.place_in(once._grain)
        original(once, failed)

    yield IdempotencyCheck, "after_commit", after_commit


@plant(4)
def overtake_a_message_that_waits_for_its_retry():
    yield Inbox, "drop_stream", nothing


@plant(4)
def let_an_ask_overtake_its_senders_tells():
    async def find_none(*_):
        return None

    yield SimulatedBackend, "stream_ends", find_none


@plant(4)
def keep_the_mail_of_a_deleted_grain():
    yield MailWrites, "_remove", lambda *_, wholly: None


@plant(4)
def let_a_cancelled_task_run_on():
    def cancel_mail(original, grain, cancel):
        if grain.inbox is not None:
            grain.inbox.cancel_mail(cancel)

    yield Activation, "cancel_mail", cancel_mail


@plant(5, shown_by=("pause",))
def wait_past_the_deadline():
    yield Call, "expire", nothing


@plant(5)
def resend_a_call_that_kills_its_node():
    yield Suspects, "run", lambda _, suspects, suspect, grain, step: step()


@plant(5)
def overfill_a_mailbox():
    yield Cell, "_overflow", lambda _, cell, mailbox, message: mailbox.append(message)


@plant(6)
def leave_no_tombstone():
    yield TombstoneWrite, "prepare", lambda _, death, change, result, failure: change


@plant(6)
def record_a_crash_without_the_state():
    yield Recording, "pack", lambda original, capsule: original(replace(capsule, slots={}))


@plant(7)
def turn_tuples_into_lists_on_the_wire():
    def read(original, call, codec, answer):
        result = original(call, codec, answer)
        if not isinstance(result, list):
            return result
        return [list(item) if isinstance(item, tuple) else item for item in result]

    yield Call, "read", read


@plant("atomic")
def let_a_member_go_early():
    """As soon as its call has returned."""

    def end_call(original, attempt, member):
        original(attempt, member)
        if member.slots and member.grain.holder is attempt:
            member.grain.serve_all(may_rest=False)

    yield Attempt, "end_call", end_call


@plant("atomic")
def leave_a_read_only_member_free():
    def end_call(original, attempt, member):
        original(attempt, member)
        grain = member.grain
        if not (member.slots or grain.gate.uncommitted) and grain.holder is attempt:
            del attempt.members[grain]
            grain.serve_all(may_rest=False)

    yield Attempt, "end_call", end_call


@plant("atomic")
def keep_the_tell_of_a_first_attempt():
    logs = {}  # by age, which a rerun keeps

    def stop(original, attempt, why):
        logs[attempt.age], attempt.log = logs.get(attempt.age, []) + attempt.log, []
        original(attempt, why)

    def seal(original, attempt):
        attempt.log[:0] = logs.pop(attempt.age, [])
        original(attempt)

    yield Attempt, "stop", stop
    yield Attempt, "seal", seal


@plant("atomic", nodes=3, shown_by=("slow commit", "lost traffic"))
def skip_a_members_fence():
    def fence(original, database, term, change):
        return original(database, term, change) if change.grant is None else None

    yield Database, "_fence", fence


@plant("atomic", nodes=3, shown_by=("slow commit", "lost traffic"))
def let_go_without_revoking_the_grant():
    yield SimulatedMembership, "revoke", nothing


@plant("history")
def resume_after_the_whole_commit():
    """Though the cursor is in the middle of it."""

    def text(original, cursor):
        places = {lane: place._replace(left=0) for lane, place in cursor.places.items()}
        return original(cursor._replace(places=places))

    yield Cursor, "text", text


@plant("history", nodes=3)
def count_each_lane_by_itself():
    """So a grain's revisions come out of order when another node commits them."""

    def write(original, map, number, changes, lane, time):
        def own_head(prefix):
            return [head for head in map.items(prefix) if head[0][-1] == lane]

        methods = {name: getattr(map, name) for name in ("get", "before", "put_many")}
        original(SimpleNamespace(items=own_head, **methods), number, changes, lane, time)

    yield kv_commit, "write_revisions", write


@plant("unique", nodes=3, shown_by=("slow commit",))
def take_a_value_without_expecting_it_to_be_free():
    def relist(original, observer, change, new):
        original(observer, change, new)
        change.expects = ()

    yield IndexObserver, "relist", relist


@plant("index", nodes=3, shown_by=("slow commit",))
def trust_an_index_that_a_host_does_not_keep():
    def towards(original, progress, goal):
        return original(progress, goal) if goal else progress

    yield Progress, "towards", towards


@plant("index", nodes=3, shown_by=("slow commit",))
def build_from_what_was_read_before_a_turn():
    def write(original, page, id, listed, keys):
        page._changed.discard(id)
        with patch.object(page._class, "find", nothing):
            return original(page, id, listed, keys)

    yield Reconciling, "_write", write


@plant(flows.STORED)
def answer_a_step_before_its_commit():
    async def commit(original, run, step, entries, transaction=None):
        async def never_wait(condition):
            pass

        await original(run, SimpleNamespace(until=never_wait, unpark=nothing), entries, transaction)

    yield Run, "commit", commit


@plant(flows.CLEAN_UP, shown_by=("passivation",))
def clean_up_when_put_away():
    yield BodyTurn, "cut", lambda _, turn, verdict: Turn.cut(turn, verdict)


@plant(flows.FOLLOWER)
def skip_an_entry():
    """The one after a page that was empty."""

    def take_in(original, follower, page):
        original(follower, page if page.entries else page._replace(first=page.first + 1))

    yield Follower, "_take_in", take_in


@plant(flows.PATH, shown_by=("crash",), is_slow=True)
def replay_steps_as_they_began():
    def load(original, journal, entries, *arguments):
        original(journal, [replace(entry, order=entry.slot) for entry in entries], *arguments)

    yield Journal, "load", load


@plant(flows.ONCE, shown_by=("crash",), is_slow=True)
def make_a_workflows_call_without_a_key():
    yield _Call, "prepare", nothing


@plant(flows.PLACES)
def let_one_more_into_a_semaphore():
    def enter(original, semaphores, place, is_wanted):
        (roomier := copy.copy(place)).size += 1
        return original(semaphores, roomier, is_wanted)

    yield Semaphores, "enter", enter


@plant(flows.ENDS, flows.PLACES)
def keep_the_place_of_a_parked_run():
    async def pay_nothing(*_):
        pass

    yield RunSweeper, "_pay_debts", pay_nothing
