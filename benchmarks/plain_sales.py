"""What a competent Python user would write for markets with reported sales, and a dozen values a dataset.

It gives the engine's answers, but checks no input and knows no retries. On so few values, lists beat NumPy.
"""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

Event = dict[str, Any]

MICROS = 10**6


def best_price(offers: list[tuple[int, int]]) -> int:
    """Of each buyer's value and money, the lowest value that earns most as a price."""
    best, most = 0, 0
    purses = []
    for price, money in sorted(offers, reverse=True):
        purses.append(money)
        if price * len(purses) < most:
            continue
        gain = sum([money if money < price else price for money in purses])
        if gain >= most:
            best, most = price, gain
    return best


class Market:
    def __init__(self) -> None:
        self.seq = 0
        self.revenue = 0
        self.tick = 1
        self.window = 1000
        self.available: dict[str, int] = {}  # a buyer's residual, less her holds
        self.prices: dict[str, int] = {}
        self.holds: dict[str, dict[str, int]] = {}  # of the open datasets, oldest first
        self.purchases: dict[str, tuple[str, int]] = {}

    def settings(self, event: Event) -> None:
        self.tick = round(event["tick"] * MICROS)
        self.window = event["window"]

    def buyer(self, event: Event) -> None:
        self.available[event["id"]] = round(event["budget"] * MICROS)

    def dataset(self, event: Event) -> Event:
        if len(self.holds) >= self.window:
            self.release(next(iter(self.holds)))
        available, tick = self.available, self.tick
        values = {buyer: round(value * MICROS) // tick * tick for buyer, value in event["values"].items()}
        offers = [(value, available[buyer]) for buyer, value in values.items() if available[buyer] > 0]
        if offers:
            price, reason = best_price(offers), "priced"
        else:
            price, reason = best_price([(value, value) for value in values.values()]), "budgets_exhausted"
        holds = {}
        for buyer, value in values.items():
            if value >= price and available[buyer] > 0:
                holds[buyer] = min(available[buyer], price)
                available[buyer] -= holds[buyer]
        self.prices[event["id"]] = price
        self.holds[event["id"]] = holds
        return {
            "type": "price",
            "market": event["market"],
            "id": event["id"],
            "seq": self.seq,
            "price": price / MICROS,
            "revenue": 0,
            "buyers": 0,
            "total_revenue": self.revenue / MICROS,
            "reason": reason,
            "policy": "greedy",
            "expected_revenue": sum(holds.values()) / MICROS,
        }

    def purchase(self, event: Event) -> None:
        buyer, dataset = event["buyer"], event["dataset"]
        amount = round(event["amount"] * MICROS) if "amount" in event else self.prices[dataset]
        held = self.holds[dataset].pop(buyer, 0) if dataset in self.holds else 0
        self.available[buyer] += held - amount
        self.revenue += amount
        self.purchases[event["id"]] = buyer, amount

    def refund(self, event: Event) -> None:
        buyer, amount = self.purchases.pop(event["purchase"])
        self.available[buyer] += amount
        self.revenue -= amount

    def close(self, event: Event) -> None:
        self.release(event["dataset"])

    def release(self, dataset: str) -> None:
        for buyer, amount in self.holds.pop(dataset, {}).items():
            self.available[buyer] += amount


def plain_sales_replay(log: Path, out: Path) -> None:
    markets: dict[str, Market] = defaultdict(Market)
    with log.open() as lines, out.open("w") as answers:
        for line in lines:
            event = json.loads(line)
            kind = event.get("type", "dataset")
            market = markets[event["market"]]
            market.seq += 1
            answer = getattr(market, kind)(event) or {
                "type": "applied",
                "market": event["market"],
                "id": event["id"],
                "seq": market.seq,
                "event": kind,
            }
            answers.write(json.dumps(answer) + "\n")
