"""Checks what workflows, their steps and their followers met. It imports none of their code.

Whatever must be on disk carries a mark, as `<7.2>`, which is sought in the bytes of each commit.
A node that has lost a shard may not know it yet. What its runs then do is left out, as the manual
allows them to repeat a step, and they can commit nothing.
"""

import re
from collections import Counter, defaultdict

import einkorn as ek

from .plans import SIZES

now = None  # the witness of the run that is under way

_MARK = re.compile(rb"<[0-9.]+>")


class Broken(AssertionError):
    def __init__(self, promise, problem):
        super().__init__(f"{promise}: {problem}")
        self.promise = promise


STORED, PATH, ONCE = "a step is stored", "the same path", "one effect"
CLEAN_UP, PLACES, FOLLOWER, ENDS = "clean-up", "semaphores", "followers", "everything ends"
PROMISES = STORED, PATH, ONCE, CLEAN_UP, PLACES, FOLLOWER, ENDS


def outcome_in(failed):
    return "cancelled" if isinstance(failed.__cause__, ek.Interrupted) else str(failed)


class Witness:
    def __init__(self, world, parts, desks, books):
        self.world, self.parts, self.desks, self.books = world, parts, desks, books
        self.on_disk = set()
        self.on_wait = None  # is called with each wait, once that is on disk
        self.cancelled, self.mended = set(), set()  # runs
        self.ids = {}  # the `message_id` of each run and step
        self.lives = defaultdict(list)  # by run
        self.paths = defaultdict(list)  # by run: as far as anything has been done about it
        self.marks = defaultdict(list)  # by step, one for each attempt
        self.times = {}
        self.outcomes = {}  # by run, as `ek.result` gave them
        self.inside = defaultdict(set)  # by semaphore
        self.followers = []
        world.database.on_commit.append(self._committed)

    def desk(self, system, key):
        return system.lookup(self.desks[key], key)

    def book(self, system, key):
        return system.lookup(self.books[key], key)

    def require(self, condition, promise, problem):
        if not condition:
            self.world.fail(error := Broken(promise, problem), str(error))

    def _committed(self, term, changes):
        records = [getattr(record, "value", b"") for one in changes for record in one.records]
        for mark in map(bytes.decode, _MARK.findall(b" ".join(records))):
            if mark not in self.on_disk:
                self.on_disk.add(mark)
                part = self.parts.get(int(mark[1:-1].partition(".")[0]))
                if part is not None and part.kind == "wait":
                    self.on_wait(part)

    def check_id(self, part):
        first = self.ids.setdefault(part, id := ek.context().message_id)
        self.require(id == first, ONCE, f"{part} has had two ids")
        self.require([*self.ids.values()].count(id) == 1, ONCE, f"{part} has the id of another")

    def begin_life(self, id):
        self.check_id(run := self.parts[id])
        self.lives[run].append(life := Life(self, run))
        return life

    def note_outcome(self, run, outcome):
        first = self.outcomes.setdefault(run, outcome)
        self.require(outcome == first, PATH, f"{run} gave {first!r}, and then {outcome!r}")
        is_true = any(life.outcome == outcome for life in self.lives[run])
        self.require(is_true, ENDS, f"{run} gave {outcome!r}, which its body never did")

    def new_follower(self, desk):
        self.followers.append(follower := Followed(self, desk))
        return follower

    # At the end.

    def judge(self, entries, lines):
        """`entries` has each grain's list by its kind and key, and `lines` each desk's Log."""
        effects = Counter(entry for some in (*entries.values(), *lines.values()) for entry in some)
        twice = [entry for entry, count in effects.items() if count > 1]
        self.require(not twice, ONCE, f"{twice} took effect more than once")
        reached = set()
        for run, lives in self.lives.items():
            ended = [life for life in lives if life.outcome is not None]
            self.require(ended, ENDS, f"{run} has not ended")
            for life in ended[-1:]:
                self._judge_run(life, entries, lines, effects)
                reached |= life.reached
        for part in self.parts.values():
            is_stray = f"<{part.id}>" in effects and part not in reached
            self.require(not is_stray, PATH, f"{part} took effect, and is not on its run's path")
        for follower in self.followers:
            stored = lines[follower.desk][: len(follower.lines)]
            self.require(follower.lines == stored, FOLLOWER, f"{follower.lines} is not {stored}")

    def _judge_run(self, life, entries, lines, effects):
        run, learnt = life.run, dict(life.path)
        fixed, outcome = self.paths[run], self.outcomes.get(run, life.outcome)
        self.require(life.path[: len(fixed)] == fixed, PATH, f"{run} has left its path")
        self.require(outcome == life.outcome, PATH, f"{run} gave the result of an earlier life")
        for part in life.owed:
            self.require(part in learnt, CLEAN_UP, f"{part} was to clean up, and did not")
        for part in life.sure_calls - learnt.keys():
            self.require(f"<{part.id}>" not in effects, ONCE, f"{part} took effect unbeknown")
        for part, outcome in learnt.items():
            entry = f"<{part.id}>"
            if part.kind == "send":
                self.require(entry in effects, ONCE, f"{part} had no effect")
            elif part.way == "refused":
                self.require(entry not in effects, ONCE, f"{part} was refused, and had an effect")
            elif part.kind == "call":
                where = ("book", part.book) if part.way == "plain" else ("desk", part.desk)
                is_there = entries[where][outcome : outcome + 1] == [entry]
                self.require(is_there, ONCE, f"{part} gave {outcome}, of {entries[where]}")
            elif part.way in ("streams", "follows"):
                written = [f"{outcome[1:-1]}:{count}" for count in range(2)]
                found = [line for line in lines[part.desk] if line in written]
                self.require(found == written, STORED, f"{part} is done, and its Log has {found}")


class Life:
    """Watches one execution of a workflow's method, from its top."""

    outcome = None

    def __init__(self, witness, run):
        self.run, self.path = run, []  # of parts, each with what it gave
        self.reached, self.owed = set(), set()
        self.sure_calls = set()  # that no race or timeout can give up
        self._witness, self._require = witness, witness.require
        self._process, self._id = witness.world.scheduler.owner, ek.context().id

    def _counts(self):
        """Tell whether its node still has the grain."""
        witness, database = self._witness, self._witness.world.database
        name, node = witness.desks[self.run.desk].__name__, self._process.node.runtime.id
        terms = [t for t in database.terms.values() if t.profile is None or t.profile.id == node]
        return any(database.owns(term, name, self._id) for term in terms)

    def _note(self, text):
        self._witness.world.trace.add(self._process, f"run {self.run.id}: {text}")

    def learn(self, part, outcome):
        witness, place = self._witness, len(self.path)
        self._note(f"{part} gives {outcome!r}")
        self.path.append((part, outcome))
        if self._counts():
            for was, gave in witness.paths[self.run][place : place + 1]:
                problem = f"{was} once gave {gave!r}, and now {part} gives {outcome!r}"
                self._require((was, gave) == (part, outcome), PATH, problem)
        if part.kind == "step" and part.way != "hopeless":
            is_stored = f"{outcome}" in witness.on_disk
            self._require(is_stored, STORED, f"{part} gave {outcome} before that was on disk")
        expected = {"hopeless": "failed", "refused": "refused", "in vain": None}
        if part.way in expected or part.kind == "wait":
            is_right = outcome == expected.get(part.way, True)
            self._require(is_right, PATH, f"{part} ({part.way}) gave {outcome!r}")

    def _act_on(self, length):
        """Note that the first so many parts of its path have had an effect."""
        fixed, own = self._witness.paths[self.run], self.path[:length]
        if self._counts():
            self._require(own[: len(fixed)] == fixed[:length], PATH, f"{self.run} left its path")
            fixed += own[len(fixed) :]

    def begin_step(self, part, around, length):
        """Return the mark that this attempt is to return."""
        witness, marks = self._witness, self._witness.marks[part]
        self._note(f"{part} runs")
        witness.check_id(part)
        self._act_on(length)
        is_called_for = around.reason is None or around.reason()
        self._require(is_called_for, CLEAN_UP, f"{part} cleans up for a run that is only put away")
        if self._counts():
            stored = [mark for mark in marks if mark in witness.on_disk]
            self._require(not stored, STORED, f"{part} runs again, though {stored} is on disk")
            for hold in around.holds:
                (inside := witness.inside[hold.way]).add(hold.id)
                has_room = len(inside) <= SIZES[hold.way]
                self._require(has_room, PLACES, f"{sorted(inside)} are all inside {hold.way!r}")
        marks.append(f"<{part.id}.{len(marks)}>")
        return marks[-1]

    def use_time(self, part, moment):
        first = self._witness.times.setdefault(part, moment)
        self._require(moment == first, PATH, f"{part} gave {first}, and then {moment}")

    def leave(self, hold):
        if self._counts():
            self._witness.inside[hold.way].discard(hold.id)

    def has_reason_for(self, error, around):
        """Tell whether the workflow, or whoever cancels it, accounts for an error."""
        is_cancelled = self.run in self._witness.cancelled
        return isinstance(error, Exception) or is_cancelled or around.is_given_up()

    def note_interruption(self):
        self._note("is interrupted")
        self._require(self.run in self._witness.cancelled, CLEAN_UP, "nobody cancelled it")
        self.path.append((self.run, "interrupted"))

    def end(self, outcome):
        self._note(f"ends with {outcome!r}")
        self.outcome = outcome if self._counts() else None
        return outcome


class Followed:
    """Has what one follower of a desk's Log was given."""

    def __init__(self, witness, desk):
        self.desk, self.lines, self._require = desk, [], witness.require

    def take(self, offset, line):
        self._require(
            offset == len(self.lines), FOLLOWER, f"{offset} follows {len(self.lines) - 1}"
        )
        self.lines.append(line)
