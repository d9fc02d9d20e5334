"""A listing service on the library: uvicorn --app-dir examples listing_service:app

Run one worker: a state file has one writer. Who may call which route is left to you.
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from decimal import Decimal
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from datapricer import Engine, Rejected, StateError


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[dict[str, Engine]]:
    async with Engine(os.environ.get("LISTINGS_STATE", "listings.db")) as engine:
        yield {"engine": engine}


async def current_engine(request: Request) -> Engine:
    engine: Engine = request.state.engine
    return engine


app = FastAPI(title="Listings", lifespan=lifespan)
Pricer = Annotated[Engine, Depends(current_engine)]


class NewBuyer(BaseModel):
    budget: Decimal
    interests: dict[str, float] = {}


class Dataset(BaseModel):
    records: int
    topics: dict[str, float]
    min_price: Decimal | None = None


class Listing(BaseModel):
    price: Decimal | None  # pydantic writes it as a string, which keeps it exact


class Account(BaseModel):
    residual: Decimal


@app.exception_handler(Rejected)
async def refused(request: Request, error: Rejected) -> JSONResponse:
    status = {"conflict": 409, "unknown_buyer": 404}.get(error.code, 422)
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
    return Account(residual=(await engine.buyer(id)).residual)


@app.put("/listings/{id}")
async def list_dataset(id: str, dataset: Dataset, engine: Pricer) -> Listing:
    """Safe to retry: the same request gets the same price, and nobody is charged twice."""
    return Listing(price=(await engine.price(id, **dataset.model_dump())).price)


@app.get("/listings/{id}")
async def listing(id: str, engine: Pricer) -> Listing:
    decision = await engine.decision(id)
    if decision is None:
        raise HTTPException(404, "no such listing")
    return Listing(price=decision.price)


@app.post("/quotes")
async def quote(dataset: Dataset, engine: Pricer) -> Listing:
    return Listing(price=(await engine.quote(**dataset.model_dump())).price)
