"""A listing service on the library: uvicorn --app-dir examples listing_service:app --workers 4

LISTINGS_STATE is a file, or a PostgreSQL URL. Who may call which route is left to you.
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from decimal import Decimal
from typing import Annotated, Literal

from fastapi import Depends, FastAPI, HTTPException, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from datapricer import Engine, Rejected, StateError


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, Engine]]:
    async with Engine(os.environ.get("LISTINGS_STATE", "listings.db"), shared=True) as engine:
        # Nobody is charged until checkout. For all but the very first worker, this is a harmless retry.
        await engine.change_settings("checkout", sales="reported")
        yield {"engine": engine}


async def current_engine(request: Request) -> Engine:
    engine: Engine = request.state.engine
    return engine


app = FastAPI(title="Listings", lifespan=lifespan)
Pricer = Annotated[Engine, Depends(current_engine)]


class NewBuyer(BaseModel):
    budget: Decimal | Literal["unlimited"]
    interests: dict[str, float] = {}


class Dataset(BaseModel):
    records: int
    topics: dict[str, float]
    min_price: Decimal | None = None


class Listing(BaseModel):
    price: Decimal | None  # pydantic writes it as a string, which keeps it exact


class Change(BaseModel):
    price: Decimal | None = None  # without one, the engine chooses again


class Account(BaseModel):
    residual: Decimal | None  # None if her budget is unlimited
    held: Decimal  # for listings that she is expected to buy


class Order(BaseModel):
    buyer: str
    listing: str
    amount: Decimal | None = None  # by default the price, unless that has ever changed; so send what was paid


class Refund(BaseModel):
    order: str
    amount: Decimal | None = None  # by default all that is left


@app.exception_handler(Rejected)
async def refused(request: Request, error: Rejected) -> JSONResponse:
    status = 404 if error.code.startswith("unknown_") else 409 if error.code == "conflict" else 422
    return JSONResponse({"code": error.code, "message": error.message}, status)


@app.exception_handler(StateError)
async def unavailable(request: Request, error: StateError) -> JSONResponse:
    return JSONResponse({"message": "could not be stored; it is safe to try again"}, 503)


@app.put("/buyers/{id}")
async def register(id: str, buyer: NewBuyer, engine: Pricer) -> Account:
    await engine.add_buyer(id, buyer.budget, interests=buyer.interests)
    return await account(id, engine)


@app.get("/buyers/{id}")
async def account(id: str, engine: Pricer) -> Account:
    buyer = await engine.buyer(id)
    return Account(residual=buyer.residual, held=buyer.held)


@app.put("/listings/{id}")
async def list_dataset(id: str, dataset: Dataset, engine: Pricer) -> Listing:
    """Safe to retry: the same request gets the same price."""
    return Listing(price=(await engine.price(id, **dataset.model_dump())).price)


@app.get("/listings/{id}")
async def listing(id: str, engine: Pricer) -> Listing:
    decision = await engine.decision(id)
    if decision is None:
        raise HTTPException(404, "no such listing")
    return Listing(price=decision.price)


@app.put("/listings/{id}/changes/{change_id}")
async def change_price(id: str, change_id: str, change: Change, engine: Pricer) -> Listing:
    """A seller's new price. It also puts a withdrawn listing back. A retry undoes no later change."""
    return Listing(price=(await engine.reprice(change_id, dataset=id, price=change.price)).price)


@app.put("/listings/{id}/withdrawals/{withdrawal_id}", status_code=204)
async def withdraw(id: str, withdrawal_id: str, engine: Pricer) -> None:
    await engine.delist(withdrawal_id, dataset=id)


@app.put("/orders/{id}")
async def checkout(id: str, order: Order, engine: Pricer) -> Account:
    """Call it once the payment has gone through. Safe to retry: an order is booked once."""
    await engine.purchase(id, buyer=order.buyer, dataset=order.listing, amount=order.amount)
    return await account(order.buyer, engine)


@app.put("/refunds/{id}", status_code=204)
async def refund(id: str, refund: Refund, engine: Pricer) -> None:
    await engine.refund(id, purchase=refund.order, amount=refund.amount)


@app.post("/quotes")
async def quote(dataset: Dataset, engine: Pricer) -> Listing:
    return Listing(price=(await engine.quote(**dataset.model_dump())).price)
