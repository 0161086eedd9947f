"""How the marketplace talks to its payment provider. Nothing here knows of einkorn."""

import hmac
import os

import httpx
from pydantic import BaseModel

PROVIDER_URL = os.environ.get("PROVIDER_URL", "http://localhost:8001")
WEBHOOK_SECRET = os.environ.get("WEBHOOK_SECRET", "only for trying it out")


class Payment(BaseModel):
    order: str
    cents: int
    link: str = ""  # where the buyer pays
    paid: bool = False
    closed: bool = False


class Provider(httpx.AsyncClient):
    async def open_payment(self, order: str, cents: int, key: str) -> str:
        """Return a new payment's link, or the same link again for the same key."""
        body, headers = {"order": order, "cents": cents}, {"Idempotency-Key": key}
        response = await self.post(f"{PROVIDER_URL}/payments", json=body, headers=headers)
        return Payment(**response.raise_for_status().json()).link

    async def close_payment(self, link: str) -> bool:
        """Take no more money for a payment, and tell whether it was paid before that."""
        response = await self.delete(link)
        return Payment(**response.raise_for_status().json()).paid


def sign(body: bytes) -> str:
    return hmac.new(WEBHOOK_SECRET.encode(), body, "sha256").hexdigest()
