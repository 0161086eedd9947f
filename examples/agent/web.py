"""The agent over HTTP. It is a client of the node, and keeps nothing itself; see README.md."""

import os
import pathlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from chat import Conflict, Conversation, Decision
from fastapi import APIRouter, Body, Depends, FastAPI, Header, Path, Request
from fastapi.responses import FileResponse, JSONResponse, RedirectResponse
from fastapi.sse import EventSourceResponse, ServerSentEvent

import einkorn as ek


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with ek.aio.connect(os.environ.get("EINKORN_STORE", "data")) as app.state.client:
        yield


app = FastAPI(title="Travel agent", lifespan=lifespan)
chats = APIRouter(prefix="/chats/{tenant}/{name}")
Name = Annotated[str, Path(pattern=r"^[\w-]{1,100}$")]


async def get_chat(request: Request, tenant: Name, name: Name) -> Conversation:
    """A real service would take the tenant from the login."""
    return request.app.state.client.lookup(Conversation, f"{tenant}/{name}")


Chat = Annotated[Conversation, Depends(get_chat)]


@chats.get("/")
async def page(chat: Chat) -> FileResponse:
    return FileResponse(pathlib.Path(__file__).with_name("page.html"))


@chats.get("/events", response_class=EventSourceResponse)
async def events(
    chat: Chat, last_event_id: Annotated[int, Header(ge=-1, lt=2**53)] = -1
) -> AsyncIterator[ServerSentEvent]:
    """An event's id is its offset in the Log, so any server can go on where another has stopped."""
    async for offset, event in chat.events.follow(last_event_id + 1):
        yield ServerSentEvent(id=str(offset), data=event)


@chats.post("/messages")
async def say(
    chat: Chat, text: Annotated[str, Body(embed=True, pattern=r"\w", max_length=10_000)]
) -> None:
    await chat.say(text)


@chats.post("/decisions/{call_id}")
async def decide(chat: Chat, call_id: str, decision: Annotated[Decision, Body(embed=True)]) -> None:
    await chat.decide(call_id, decision)


@chats.post("/cancel")
async def cancel(chat: Chat) -> None:
    await chat.cancel()


app.include_router(chats)


@app.get("/")
async def home() -> RedirectResponse:
    return RedirectResponse("/chats/acme/first/")


@app.exception_handler(Conflict)
async def conflict(request: Request, error: Conflict) -> JSONResponse:
    return JSONResponse({"detail": str(error)}, 409)
