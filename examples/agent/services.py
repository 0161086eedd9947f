"""Stand-ins for a model and its tools. Each prints a line where a real one would send a bill."""

import asyncio
import os
import re
from collections.abc import AsyncIterator
from typing import Literal
from uuid import uuid4

from pydantic import BaseModel, Field

SECONDS_PER_TOKEN = float(os.environ.get("SECONDS_PER_TOKEN", "0.1"))


class ToolCall(BaseModel):
    id: str = Field(default_factory=lambda: uuid4().hex)
    tool: Literal["weather", "fare", "book"]
    city: str
    result: str = "did not finish"


class Message(BaseModel):
    role: Literal["user", "assistant"]
    text: str = ""
    calls: list[ToolCall] = []


async def model(history: list[Message]) -> AsyncIterator[str | ToolCall]:
    """Stream the next reply. It takes the user's last word for a city, and books if asked to."""
    print("paid: model", flush=True)
    wish = next(message.text for message in reversed(history) if message.role == "user")
    city, results = wish.split()[-1], {call.tool: call.result for call in history[-1].calls}
    if not results:
        text, tools = f"You wrote: {wish} - so let me look that up.", ["weather", "fare"]
    elif "book" in results:
        text, tools = f"The booking was {results['book']}.", []
    else:
        text = f"{city} is {results['weather']}, and a seat costs {results['fare']}."
        tools = ["book"] if "book" in wish.lower() else []
    for token in re.findall(r"\S+\s*", text):
        await asyncio.sleep(SECONDS_PER_TOKEN)
        yield token
    for tool in tools:
        yield ToolCall(tool=tool, city=city)


async def look_up(tool: str, city: str) -> str:
    print(f"paid: {tool}", flush=True)
    await asyncio.sleep(10 * SECONDS_PER_TOKEN)
    return "sunny" if tool == "weather" else f"{20 * len(city)} euros"


async def seat(action: Literal["hold", "buy", "release"], city: str, key: str) -> None:
    """As at a real airline, doing the same again under one key would change nothing."""
    print(f"paid: {action} {key}", flush=True)
