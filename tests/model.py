"""A market written straight from the docs, in Python's own integers, and random events to try on it."""

import json
from collections import defaultdict
from decimal import Decimal


def micros(amount):
    return round(Decimal(str(amount)) * 10**6)


def gain(price, values, residuals):
    return sum(min(residuals[buyer], price) for buyer, value in values.items() if value >= price)


class ModelMarket:
    def __init__(self):
        self.seq, self.total, self.tick = 0, 0, 1
        self.budgets, self.residuals, self.interests, self.active = {}, {}, {}, {}

    def values(self, event):
        if "values" in event:
            return {buyer: micros(value) for buyer, value in event["values"].items()}
        values = {}
        for buyer, interests in self.interests.items():
            worth = 0.0
            for topic in sorted(event["topics"]):
                worth += interests.get(topic, 0) * event["topics"][topic]
            values[buyer] = round(event["records"] * worth * 1e6)
        return values

    def price(self, event):
        floor, cap = micros(event.get("min_price", 0)), micros(event.get("max_price", 10**12))
        values = {buyer: min(value, cap) for buyer, value in self.values(event).items() if self.active[buyer]}
        values = {buyer: value - value % self.tick for buyer, value in values.items()}
        values = {buyer: value for buyer, value in values.items() if value and value >= floor}
        candidates = sorted({value for buyer, value in values.items() if self.residuals[buyer]})
        if candidates:
            price, reason = max(candidates, key=lambda p: gain(p, values, self.residuals)), "priced"
        elif values:
            price, reason = (
                max(sorted(values.values()), key=lambda p: gain(p, values, values)),
                "budgets_exhausted",
            )
        else:
            price, reason = floor + -floor % self.tick, "no_demand"
        paid = {buyer: min(self.residuals[buyer], price) for buyer, value in values.items() if value >= price}
        for buyer, amount in paid.items():
            self.residuals[buyer] -= amount
        self.total += sum(paid.values())
        return {
            "price": Decimal(price) / 10**6 if price else None,
            "revenue": Decimal(sum(paid.values())) / 10**6,
            "buyers": sum(amount > 0 for amount in paid.values()),
            "total_revenue": Decimal(self.total) / 10**6,
            "reason": reason,
            "policy": "greedy",
        }

    def change(self, kind, event):
        buyer = event.get("buyer", event["id"])
        if kind == "buyer":
            self.residuals[buyer], self.interests[buyer], self.active[buyer] = (
                micros(event["budget"]),
                {},
                True,
            )
        if kind == "top_up":
            self.residuals[buyer] += micros(event["amount"])
        if kind == "period":
            self.residuals = dict(self.budgets)
        if "tick" in event:
            self.tick = micros(event["tick"])
        if "budget" in event:
            self.budgets[buyer] = micros(event["budget"])
        if "interests" in event:
            self.interests[buyer] = event["interests"]
        if "active" in event:
            self.active[buyer] = event["active"]


class Model:
    def __init__(self):
        self.markets = defaultdict(ModelMarket)
        self.accepted = {}

    def answer(self, event):
        """As `comparable` gives the engine's."""
        kind, name = event.get("type", "dataset"), event.get("market", "default")
        market, head = self.markets[name], {"market": name, "id": event["id"]}
        if (name, kind, event["id"]) in self.accepted:
            content, first = self.accepted[name, kind, event["id"]]
            return (
                first | {"duplicate": True}
                if content == event
                else head | {"type": "rejected", "code": "conflict"}
            )
        named = [event["buyer"]] if "buyer" in event else event.get("values", ())
        if any(buyer not in market.budgets for buyer in named):
            return head | {"type": "rejected", "code": "unknown_buyer"}
        market.seq += 1
        if kind == "dataset":
            answer = head | {"type": "price", "seq": market.seq} | market.price(event)
        else:
            market.change(kind, event)
            answer = head | {"type": "applied", "seq": market.seq, "event": kind}
        self.accepted[name, kind, event["id"]] = event, answer
        return answer


def comparable(answer):
    fields = json.loads(answer if isinstance(answer, bytes | str) else answer.to_json(), parse_float=Decimal)
    fields.pop("message", None)
    return fields


def unmarked(answers):
    """After a fault, the first copy of an answer that is heard may be marked as a duplicate."""
    return [{name: value for name, value in answer.items() if name != "duplicate"} for answer in answers]


def random_events(rng, count, *, markets=("default", "eu"), crowd=0):
    """Every type of event, with ties, retries, conflicts and buyers who are not there yet."""
    events, buyers = [], defaultdict(list)

    def amount():
        return rng.choice(
            [0, 0.1, 0.2, 0.3, "0.7", 1, 2.0999999999999996, round(rng.lognormvariate(0, 1), 7)]
        )

    def factors():
        return {
            topic: rng.uniform(0.001, 0.2) for topic in rng.sample("abcdefgh", rng.choice([0, 1, 1, 2, 5]))
        }

    for number in range(count):
        market = rng.choice(markets)
        known = buyers[market]
        event = {"id": f"e{number}", "market": market}
        kind = rng.choices(
            [
                "buyer",
                "values",
                "topics",
                "top_up",
                "buyer_update",
                "period",
                "settings",
                "retry",
                "conflict",
            ],
            [100 if len(known) < crowd else 1, 8, 5, 1, 2, 0.5, 0.3, 2, 0.3],
        )[0]
        if kind == "buyer" or not known:
            event |= {"type": "buyer", "id": f"b{len(known)}", "budget": rng.choice([0, 1, 3.3, 12, 40])}
            event["interests"] = factors()
            known.append(event["id"])
        elif kind == "values":
            named = rng.sample(known, rng.randint(0, min(len(known), 60)))
            named += [f"b{len(known)}"] if rng.random() < 0.1 else []
            event["values"] = {buyer: amount() for buyer in named}
        elif kind == "topics":
            event |= {"records": rng.choice([0, 7, 300, 1e12, 1e16]), "topics": factors()}
        elif kind == "top_up":
            event |= {"type": kind, "buyer": rng.choice(known), "amount": amount()}
        elif kind == "buyer_update":
            change = rng.choice(
                [{"budget": amount()}, {"interests": factors()}, {"active": rng.random() < 0.5}]
            )
            event |= {"type": kind, "buyer": rng.choice(known)} | change
        elif kind == "period":
            event["type"] = kind
        elif kind == "settings":
            event |= {"type": kind, "tick": rng.choice([0.000001, 0.000001, 0.01, 0.25])}
        elif kind == "retry":
            event = rng.choice(events)
        else:
            event |= {"type": "buyer", "id": rng.choice(known), "budget": 77}
        if kind in ("values", "topics") and "type" not in event:
            event |= rng.choice(
                [{}, {}, {"min_price": 0.55}, {"max_price": 0.9}, {"min_price": 0.2, "max_price": 2}]
            )
        events.append(event)
    return events
