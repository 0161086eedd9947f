"""A stand-in for a payment provider, which keeps its payments in memory."""

import os
from contextlib import suppress
from typing import Annotated

import httpx
from fastapi import FastAPI, Header, HTTPException, Request
from payments import Payment, sign

WEBHOOK_URL = os.environ.get("WEBHOOK_URL", "http://localhost:8000/webhooks/payments")

app = FastAPI(title="Payment provider")
payments: dict[str, Payment] = {}  # by idempotency key


def payment_at(request: Request) -> Payment:
    for payment in payments.values():
        if payment.link == str(request.url):
            return payment
    raise HTTPException(404, "there is no such payment")


@app.post("/payments")
async def create(
    request: Request, payment: Payment, idempotency_key: Annotated[str, Header()]
) -> Payment:
    payment.link = f"{request.url}/{len(payments) + 1}"
    return payments.setdefault(idempotency_key, payment)


@app.post("/payments/{number}")
async def pay(request: Request) -> Payment:
    payment = payment_at(request)
    if payment.closed:
        raise HTTPException(410, "the payment has expired")
    payment.paid = True
    await send_webhook(payment.model_dump_json().encode())
    return payment


@app.delete("/payments/{number}")
async def close(request: Request) -> Payment:
    payment = payment_at(request)
    payment.closed = True
    return payment


async def send_webhook(body: bytes) -> None:
    headers = {"Content-Type": "application/json", "Signature": sign(body)}
    async with httpx.AsyncClient(timeout=60) as http:
        with suppress(httpx.HTTPError):  # a webhook can be lost
            await http.post(WEBHOOK_URL, content=body, headers=headers)
