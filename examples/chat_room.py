"""A chat room with a long history, and a slow assistant whose streamed reply can be cancelled.

    python examples/chat_room.py

The reply is written by a task, so the room goes on answering meanwhile. If the process is killed,
the task starts again. This demonstration keeps nothing; give `open_system` a folder to keep it all.
"""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass
from itertools import islice

import trio

import einkorn as ek


class Model:
    """Stands for a language model."""

    async def stream(self, prompt: str) -> AsyncGenerator[str, None]:
        for word in f"You asked: {prompt} That is a good question.".split():
            await trio.sleep(0.05)
            yield word


@dataclass(frozen=True)
class Line:
    author: str
    text: str


@dataclass(frozen=True)
class Draft:
    """The whole reply so far, so that a listener who missed one loses nothing."""

    text: str


class Busy(ek.Refusal):
    pass


def topic_of(room: str) -> str:
    return f"rooms/{room}"


@ek.grain
class Room:
    history: ek.Table[int, Line] = ek.Table()  # a turn pays only for the lines that it touches
    reply: ek.Task | None = None
    question: int | None = None  # the line that is being answered
    model: Model = ek.consume()

    async def say(self, author: str, text: str) -> int:
        number, line = len(self.history), Line(author, text)
        self.history[number] = line
        await ek.publish(topic_of(ek.context().name), line)  # goes out after the commit
        return number

    async def recent(self, count: int = 20) -> list[Line]:
        return list(islice(reversed(self.history.values()), count))[::-1]

    async def ask(self, author: str, text: str) -> None:
        if self.reply is not None:
            raise Busy("the assistant is still answering")
        self.question = await self.say(author, text)
        self.reply = await ek.start_task(self._write_reply, self.question, text)

    async def cancel(self) -> None:
        if self.reply is not None:
            await ek.cancel(self.reply)
            await self._finish(self.question, "(cancelled)")

    @ek.retry(attempts=3)
    async def _write_reply(self, question: int, prompt: str) -> None:
        """A task cannot touch durable fields: it gets what it needs, and tells its result."""
        words = []
        async with aclosing(self.model.stream(prompt)) as stream:
            async for word in stream:
                words.append(word)
                await ek.publish(topic_of(ek.context().name), Draft(" ".join(words)))
        await ek.tell(self._finish, question, " ".join(words))

    async def _finish(self, question: int | None, text: str) -> None:
        if question != self.question:
            return  # it was cancelled just as it ended, or it ran twice
        self.reply = self.question = None
        await self.say("assistant", text)

    async def on_parked(self, message: ek.ParkedMessage, error: Exception) -> None:
        if message.method == "_write_reply":
            await self._finish(message.arguments["question"], "(the model is not answering)")


async def main() -> None:
    async with ek.open_system(":memory:", provide={Model: Model()}) as system:
        room = system.lookup(Room, "lobby")

        async with system.subscribe(topic_of("lobby"), Draft) as drafts:
            await room.ask("Ada", "What is the meaning of life?")
            for _ in range(3):
                print(f"... {(await anext(drafts)).text}")
            print(f"Meanwhile the history has {len(await room.recent())} line.")
            await room.cancel()

        async with system.subscribe(topic_of("lobby"), Line) as lines:
            await room.ask("Ada", "Tea?")
            while (await anext(lines)).author != "assistant":
                pass

        for line in await room.recent():
            print(f"{line.author}: {line.text}")


if __name__ == "__main__":
    trio.run(main)
