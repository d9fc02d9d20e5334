"""A market written straight from the docs, in Python's own integers, and random events to try on it."""

import json
from collections import defaultdict
from decimal import Decimal

BETWEEN_TICKS = {"min_price": 0.292, "max_price": 0.299}  # for all but the finest of the random ticks


def micros(amount):
    return round(Decimal(str(amount)) * 10**6)


def gain(price, values, residuals):
    return sum(min(residuals[buyer], price) for buyer, value in values.items() if value >= price)


class ModelMarket:
    def __init__(self):
        self.seq, self.total, self.tick = 0, 0, 1
        self.budgets, self.balances, self.interests, self.active = {}, {}, {}, {}
        self.sales, self.window, self.period = "assumed", 1000, 1
        self.prices = {}  # None where sales were assumed
        self.open, self.purchases, self.spent = {}, {}, defaultdict(int)

    @property
    def residuals(self):
        return {buyer: max(balance, 0) for buyer, balance in self.balances.items()}

    @property
    def held(self):
        held = dict.fromkeys(self.balances, 0)
        for holds in self.open.values():
            for buyer, amount in holds.items():
                held[buyer] += amount
        return held

    def accounts(self):
        """As `accounts_in` gives the engine's."""
        held = self.held
        buyers = {id: (residual, held[id], self.spent[id]) for id, residual in self.residuals.items()}
        return buyers, self.total, sum(self.residuals.values()), sum(held.values()), len(self.open)

    def pay(self, buyer, amount, *, this_period=True):
        self.balances[buyer] -= amount if this_period else 0
        self.spent[buyer] += amount
        self.total += amount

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

    def tick_for(self, event):
        floor, cap = micros(event.get("min_price", 0)), micros(event.get("max_price", 10**12))
        return self.tick if cap - cap % self.tick >= floor else 1

    def price(self, event):
        reported = self.sales == "reported"
        while reported and len(self.open) >= self.window:
            del self.open[next(iter(self.open))]
        available = {buyer: max(self.balances[buyer] - held, 0) for buyer, held in self.held.items()}
        floor, cap = micros(event.get("min_price", 0)), micros(event.get("max_price", 10**12))
        tick = self.tick_for(event)
        values = {buyer: min(value, cap) for buyer, value in self.values(event).items() if self.active[buyer]}
        values = {buyer: value - value % tick for buyer, value in values.items()}
        values = {buyer: value for buyer, value in values.items() if value and value >= floor}
        candidates = sorted({value for buyer, value in values.items() if available[buyer]})
        if candidates:
            price, reason = max(candidates, key=lambda p: gain(p, values, available)), "priced"
        elif values:
            price, reason = (
                max(sorted(values.values()), key=lambda p: gain(p, values, values)),
                "budgets_exhausted",
            )
        else:
            price, reason = floor + -floor % tick, "no_demand"
        paid = {buyer: min(available[buyer], price) for buyer, value in values.items() if value >= price}
        self.prices[event["id"]], expected = price if reported else None, {}
        if reported:
            expected = {"expected_revenue": Decimal(sum(paid.values())) / 10**6}
            self.open[event["id"]], paid = paid, {}
        for buyer, amount in paid.items():
            self.pay(buyer, amount)
        return expected | {
            "price": Decimal(price) / 10**6 if price else None,
            "revenue": Decimal(sum(paid.values())) / 10**6,
            "buyers": sum(amount > 0 for amount in paid.values()),
            "total_revenue": Decimal(self.total) / 10**6,
            "reason": reason,
            "policy": "greedy",
        }

    def refusal(self, kind, event):
        named = [event["buyer"]] if "buyer" in event else event.get("values", ())
        if any(buyer not in self.budgets for buyer in named):
            return "unknown_buyer"
        if kind in ("purchase", "close"):
            if event["dataset"] not in self.prices:
                return "unknown_dataset"
            price = self.prices[event["dataset"]]
            if price is None or (kind == "purchase" and not price and "amount" not in event):
                return "invalid"
        if kind == "refund":
            if event["purchase"] not in self.purchases:
                return "unknown_purchase"
            if micros(event.get("amount", 0)) > self.purchases[event["purchase"]]["left"]:
                return "invalid"
        return None

    def report(self, kind, event):
        if kind == "close":
            self.open.pop(event["dataset"], None)
        elif kind == "purchase":
            amount = micros(event["amount"]) if "amount" in event else self.prices[event["dataset"]]
            self.purchases[event["id"]] = {"buyer": event["buyer"], "left": amount, "period": self.period}
            self.open.get(event["dataset"], {}).pop(event["buyer"], None)
            self.pay(event["buyer"], amount)
        else:
            purchase = self.purchases[event["purchase"]]
            amount = micros(event["amount"]) if "amount" in event else purchase["left"]
            purchase["left"] -= amount
            self.pay(purchase["buyer"], -amount, this_period=purchase["period"] == self.period)

    def change(self, kind, event):
        buyer = event.get("buyer", event["id"])
        if kind == "buyer":
            self.balances[buyer], self.interests[buyer], self.active[buyer] = (
                micros(event["budget"]),
                {},
                True,
            )
        if kind == "top_up":
            self.balances[buyer] += micros(event["amount"])
        if kind == "period":
            self.balances, self.open, self.period = dict(self.budgets), {}, self.period + 1
        self.sales, self.window = event.get("sales", self.sales), event.get("window", self.window)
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
        if code := market.refusal(kind, event):
            return head | {"type": "rejected", "code": code}
        market.seq += 1
        if kind == "dataset":
            answer = head | {"type": "price", "seq": market.seq} | market.price(event)
        else:
            (market.report if kind in ("purchase", "refund", "close") else market.change)(kind, event)
            answer = head | {"type": "applied", "seq": market.seq, "event": kind}
        self.accepted[name, kind, event["id"]] = event, answer
        return answer


async def accounts_in(engine, market="default"):
    totals, buyers = await engine.totals(market=market), {}
    for id in await engine.buyer_ids(market=market):
        buyer = await engine.buyer(id, market=market)
        buyers[id] = tuple(map(micros, (buyer.residual, buyer.held, buyer.spent)))
    return buyers, *map(micros, (totals.revenue, totals.residual, totals.held)), totals.open_datasets


def comparable(answer):
    fields = json.loads(answer if isinstance(answer, bytes | str) else answer.to_json(), parse_float=Decimal)
    fields.pop("message", None)
    return fields


def unmarked(answers):
    """After a fault, the first copy of an answer that is heard may be marked as a duplicate."""
    return [{name: value for name, value in answer.items() if name != "duplicate"} for answer in answers]


def random_events(rng, count, *, markets=("default", "eu"), crowd=0, sales=True):
    """Every type of event, with ties, retries, conflicts and names of what is not there yet."""
    events, buyers, datasets, purchases = [], defaultdict(list), defaultdict(list), defaultdict(list)
    weights = {"values": 8, "topics": 5, "top_up": 1, "buyer_update": 2, "period": 0.5, "settings": 0.3}
    weights |= {"retry": 2, "conflict": 0.3}
    weights |= {"sales": 1, "purchase": 7, "refund": 3, "close": 2} if sales else {}

    def earlier(ids):
        """Mostly a recent one, and now and then one that may be about to come."""
        some = ids[-rng.choice([2, 2, 6, 10**6]) :]
        return rng.choice(some) if some and rng.random() < 0.95 else f"e{len(events) + 1}"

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
        [kind] = rng.choices(["buyer", *weights], [100 if len(known) < crowd else 1, *weights.values()])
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
        elif kind == "sales":
            event |= {"type": "settings", "sales": rng.choice(["reported"] * 3 + ["assumed"])}
            event |= rng.choice([{}, {"window": rng.choice([1, 3, 10, 1000])}])
        elif kind == "purchase":
            event |= {"type": kind, "buyer": rng.choice(known), "dataset": earlier(datasets[market])}
            purchases[market].append(event["id"])
        elif kind == "refund":
            event |= {"type": kind, "purchase": earlier(purchases[market])}
        elif kind == "close":
            event |= {"type": kind, "dataset": earlier(datasets[market])}
        elif kind == "retry":
            event = rng.choice(events)
        else:
            event |= {"type": "buyer", "id": rng.choice(known), "budget": 77}
        if kind in ("purchase", "refund") and event["type"] == kind and rng.random() < 0.5:
            event["amount"] = amount()
        if kind in ("values", "topics") and "type" not in event:
            datasets[market].append(event["id"])
            both = {"min_price": 0.2, "max_price": 2} if number % 3 else BETWEEN_TICKS
            event |= rng.choice([{}, {}, {"min_price": 0.55}, {"max_price": 0.9}, both])
        events.append(event)
    return events
