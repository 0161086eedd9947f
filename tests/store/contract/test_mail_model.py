"""All back ends treat mail as a plain list would, by the rules in the interface."""

import tempfile
from dataclasses import replace
from unittest import mock

import postgres
import trio
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from einkorn.store import (
    AT_ONCE,
    RUNNING,
    CancelMail,
    Change,
    GrainAddress,
    MemoryBackend,
    NewMail,
    Parked,
    StoredMail,
    StoredReply,
    id_for_name,
    next_id_in_shard,
    open_backend,
    verify,
)
from einkorn.store.simulated import Database, SimulatedBackend

TYPES = ["A", "B"]
HOME = id_for_name("a")
IDS = [1, HOME, next_id_in_shard(HOME)]
DIGESTS = [bytes(16), b"\xff" * 16]


class Oracle:
    """No indexes: every answer comes from a search of everything."""

    def __init__(self):
        self.rows, self.parked, self.outcomes, self.names = [], [], {}, {}
        self.sequence = 0
        self.opening = 0
        self.interrupted = {}  # a task's sequence -> the opening that left it running

    def take_over(self):
        self.opening += 1
        for row in self.rows + [parked.mail for parked in self.parked]:
            row.inherited = True
            if row.due == RUNNING:
                row.due, self.interrupted[row.sequence] = AT_ONCE, self.opening

    def find(self, address, bind=False):
        type, key = address
        if isinstance(key, int):
            return address
        if bind and address not in self.names:
            id = id_for_name(key)
            while (type, id) in self.names.values():
                id = next_id_in_shard(id)
            self.names[address] = type, id
        return self.names.get(address)

    def keeper(self, address):
        """An erasure frees a name, and leaves its receipts under the id of its hash."""
        return self.find(address) or (address.type, id_for_name(address.key))

    def stored(self, grain, digest, now):
        outcome = self.outcomes.get((grain, digest))
        return outcome.body if outcome and outcome.expires > now else None

    def apply(self, change):
        found = (self.stored(self.keeper(o.of), o.digest, o.written) for o in change.replies)
        if change.once and any(body is not None for body in found):
            return
        grain = change.type, change.id
        if change.name:
            self.names[change.type, change.name] = grain
        if change.erase:
            self.remove(lambda row: row.kind != "tell" and receiver(row) == grain)
            self.parked = [p for p in self.parked if receiver(p.mail) != grain]
        self.move_rows(change)
        for item in change.sends:
            self.post(item) if isinstance(item, NewMail) else self.recall(item)
        for sequence in change.retry:
            for mail in self.unpark(sequence):
                own = b"retried:" + sequence.to_bytes(8)
                stream = own if mail.kind == "reminder" else mail.stream
                self.post(NewMail(receiver(mail), stream, mail.uid, mail.kind, mail.body))
        for sequence in change.drop:
            self.unpark(sequence)
        for outcome in change.replies:
            self.outcomes[self.find(outcome.of, bind=True), outcome.digest] = outcome

    def move_rows(self, change):
        for mail in change.consume:
            self.take(mail)
        for parked in change.park:
            self.parked += [Parked(row, parked.reason) for row in self.take(parked.mail)]
        for mail in change.rewrite:
            taken = self.take(mail)
            self.rows += taken
        self.rows.sort(key=lambda row: row.sequence)
        self.parked.sort(key=lambda parked: parked.mail.sequence)

    def take(self, mail):
        self.interrupted.pop(mail.sequence, None)
        gone = self.remove(lambda row: row.sequence == mail.sequence)
        return [replace(mail, inherited=False) for _ in gone]

    def remove(self, is_doomed):
        gone = [row for row in self.rows if is_doomed(row)]
        self.rows = [row for row in self.rows if not is_doomed(row)]
        return gone

    def post(self, new):
        self.sequence += 1
        to = self.find(new.to, bind=True)
        self.rows.append(
            StoredMail(*to, new.stream, self.sequence, new.uid, new.kind, new.body, new.due)
        )

    def recall(self, recall):
        stream = self.find(recall.to), recall.stream
        self.remove(lambda row: stream_of(row) == stream and recall.uid in (None, row.uid))

    def unpark(self, sequence):
        gone = [parked.mail for parked in self.parked if parked.mail.sequence == sequence]
        self.parked = [parked for parked in self.parked if parked.mail.sequence != sequence]
        return gone

    def heads(self, type):
        firsts = {stream_of(row): row for row in reversed(self.rows) if row.type == type}
        return sorted(firsts.values(), key=self.place)

    def place(self, row):
        if row.sequence in self.interrupted:
            return 1, self.interrupted[row.sequence], row.sequence
        return 2 if row.due == AT_ONCE else 0, row.due, row.sequence

    def due_heads(self, type, now):
        return [head for head in self.heads(type) if head.due == AT_ONCE or head.due <= now]

    def due_mail(self, type, id, now):
        streams = [stream_of(head) for head in self.due_heads(type, now) if head.id == id]
        return [row for stream in streams for row in self.rows if stream_of(row) == stream]

    def due_receivers(self, type, now, skip):
        ids = list({h.id: 0 for h in self.due_heads(type, now) if h.id not in skip})
        later = [head.due for head in self.heads(type) if head.id not in (*ids, *skip)]
        return ids, min((due for due in later if due != RUNNING), default=None)


def receiver(mail):
    return GrainAddress(mail.type, mail.id)


def stream_of(mail):
    return receiver(mail), mail.stream


def few(strategy, most=2):
    return st.just([]) | st.lists(strategy, max_size=most)


types = st.sampled_from(["A", "A", "B"])
addresses = st.builds(GrainAddress, types, st.sampled_from([1, HOME, "a"]))
streams, uids = st.sampled_from(DIGESTS), st.sampled_from("xy")
dues = st.sampled_from([AT_ONCE, AT_ONCE, RUNNING, -1.5, 1.0, 2.0, 6.0])
bodies = st.sampled_from([b"", b"body", bytes(5000)])
kinds = st.sampled_from(["tell", "reminder", "task"])
letters = st.builds(NewMail, addresses, streams, uids, kinds, bodies, dues)
recalls = st.builds(CancelMail, addresses, streams, st.none() | uids)
picks = st.integers(0, 30)  # stands for one of the rows that have been seen
edits = st.tuples(picks, dues, bodies, st.integers(0, 2))
plans = st.fixed_dictionaries(
    {
        "grain": st.tuples(types, st.sampled_from(IDS)),
        "erase": st.sampled_from([False] * 7 + [True]),
        "consume": few(picks),
        "park": few(edits, 1),
        "rewrite": few(edits),
        "sends": st.tuples(st.lists(letters, max_size=3), few(recalls, 1), few(letters, 1)),
        "retry": few(picks),
        "drop": few(picks, 1),
        "outcomes": few(st.tuples(addresses, streams, bodies, st.integers(1, 3))),
        "once": st.booleans(),
    }
)
steps = st.lists(
    st.tuples(st.lists(plans, min_size=1, max_size=3), st.booleans()), min_size=3, max_size=7
)


def change_from(plan, oracle, now):
    rows = oracle.rows + [parked.mail for parked in oracle.parked]
    numbers = [parked.mail.sequence for parked in oracle.parked] + [1]

    def edited(edits):
        return [
            replace(rows[pick % len(rows)], due=due, body=body, failures=n, deaths=2 - n)
            for pick, due, body, n in edits
            if rows
        ]

    # Only PostgreSQL drops the rest of a series whose parked tick is gone.
    series = [(mail.stream, mail.uid) for mail in edited(plan["park"])]
    post = [item for items in plan["sends"] for item in items]
    return Change(
        *plan["grain"],
        erase=plan["erase"],
        consume=[replace(rows[pick % len(rows)]) for pick in plan["consume"] if rows],
        park=[Parked(mail, b"why") for mail in edited(plan["park"])],
        rewrite=edited(plan["rewrite"]),
        sends=[i for i in post if isinstance(i, CancelMail) or (i.stream, i.uid) not in series],
        retry=[numbers[pick % len(numbers)] for pick in plan["retry"]],
        drop=[numbers[pick % len(numbers)] for pick in plan["drop"]],
        replies=[StoredReply(*parts, now, now + life) for *parts, life in plan["outcomes"]],
        once=plan["once"],
    )


async def compare_class(backend, oracle, type, now):
    for skip in (), {1}:
        ids, later = oracle.due_receivers(type, now, skip)
        assert await backend.due_receivers(type, now, skip, 9) == (ids, later)
        assert (await backend.due_receivers(type, now, skip, 1))[0] == ids[:1]
    for id in IDS:
        for limit in 2, 999:
            found = await backend.due_mail(type, id, now, limit, 2**30)
            assert found == oracle.due_mail(type, id, now)[:limit]
        for digest in DIGESTS:
            stored = oracle.stored((type, id), digest, now)
            assert await backend.stored_reply(type, id, digest, now) == stored
    assert await backend.resolve(type, "a") == oracle.names.get((type, "a"), (type, None))[1]


async def compare(backend, oracle, now):
    for type in TYPES:
        await compare_class(backend, oracle, type, now)
    reminders = []
    while page := await backend.reminders(reminders[-1] if reminders else None, 2):
        reminders += page
    reminders.sort(key=lambda mail: mail.sequence)
    assert reminders == [row for row in oracle.rows if row.kind == "reminder"]
    assert await backend.parked(0, 999) == oracle.parked
    assert await backend.mail_types() == sorted({row.type for row in oracle.rows})
    tells = sum(row.kind == "tell" for row in oracle.rows)
    assert backend.backlog() == (tells, len(oracle.parked))


async def follow(location, steps):
    oracle = Oracle()
    backend = await open_backend(location, "host")
    try:
        squatter = Change("B", HOME, "squatter")
        await backend.commit([squatter])
        oracle.apply(squatter)
        for now, (plans, reopen) in enumerate(steps):
            changes = []
            for plan in plans:
                changes.append(change_from(plan, oracle, now))
                oracle.apply(changes[-1])
            assert await backend.commit(changes) == {}
            if reopen:
                await backend.aclose()
                backend = await open_backend(location, "host")
                oracle.take_over()
            while (grain := await backend.find_remains()) is not None:
                assert await backend.parked(0, 999) == oracle.parked
                await backend.commit([Change(sweep=grain)])
            await compare(backend, oracle, now)
    finally:
        await backend.aclose()


@given(steps)
def test_both_back_ends_agree_with_a_plain_list(steps):
    trio.run(follow, MemoryBackend(), steps)
    with tempfile.TemporaryDirectory() as folder:
        trio.run(follow, folder, steps)
        assert verify(folder).problems == []


@settings(max_examples=settings().max_examples // 2, phases=[Phase.generate])  # slow to shrink
@given(steps)
def test_so_does_a_store_in_which_any_erase_leaves_remains(steps):
    erasing = [([plan | {"erase": plan["once"]} for plan in plans], on) for plans, on in steps]
    with mock.patch("einkorn.store.kv._mail_writes.MAIL_PER_SWEEP", 1):
        trio.run(follow, MemoryBackend(), erasing)


@settings(max_examples=min(settings().max_examples // 10, 30))  # each takes up to a second
@given(steps)
def test_postgres_agrees_with_a_plain_list(steps):
    trio.run(follow, postgres.shared().url(), steps)


@settings(max_examples=settings().max_examples // 3)
@given(steps)
def test_the_simulated_store_agrees_with_a_plain_list(steps):
    trio.run(follow, SimulatedBackend(Database()), steps)
