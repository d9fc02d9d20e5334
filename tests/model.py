"""A market written straight from the docs, in Python's own integers, and random events to try on it."""

import json
import math
from collections import Counter, defaultdict
from decimal import Decimal

BETWEEN_TICKS = {"min_price": 0.292, "max_price": 0.299}  # for all but the finest of the random ticks


def micros(amount):
    return round(Decimal(str(amount)) * 10**6)


def money(amount_micros):
    return Decimal(amount_micros) / 10**6


def budget_of(event):
    return math.inf if event["budget"] == "unlimited" else micros(event["budget"])


def limits_of(fields):
    return micros(fields.get("min_price", 0)), micros(fields.get("max_price", 10**12))


def within(price, fields):
    floor, cap = limits_of(fields)
    return min(max(price, floor), cap)


def is_listing(fields):
    return "values" not in fields and "topics" not in fields


def gain(price, values, residuals):
    return sum(min(residuals[buyer], price) for buyer, value in values.items() if value >= price)


class ModelListing:
    def __init__(self):
        self.seen = {}  # by price, from the one posted longest ago: each buyer's outcome
        self.anonymous = defaultdict(int)
        self.last_seen = {}  # by buyer

    def post(self, price):
        self.seen[price] = self.seen.pop(price, {})

    def note(self, buyer, price, outcome):
        earlier = self.seen[price].get(buyer, outcome)
        self.seen[price][buyer] = max(earlier, outcome, key=["unable", "declined", "bought"].index)
        self.last_seen[buyer] = price

    def is_owned_by(self, buyer):
        return any(outcomes.get(buyer) == "bought" for outcomes in self.seen.values())

    def interest(self):
        counts = [(price, Counter(outcomes.values())) for price, outcomes in self.seen.items()]
        return [
            (price, own["declined"] + own["bought"] + self.anonymous[price], own["bought"], own["unable"])
            for price, own in counts
        ]


class ModelMarket:
    def __init__(self):
        self.seq, self.total, self.tick, self.whole = 0, 0, 1, False
        self.budgets, self.balances, self.interests, self.active = {}, {}, {}, {}
        self.sales, self.window, self.periods = "assumed", 1000, defaultdict(int)
        self.prices = {}  # None where sales were assumed
        self.fields, self.changed, self.manual, self.listings = {}, set(), set(), {}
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
        residual = sum(each for each in self.residuals.values() if each < math.inf)
        listings = [
            (id, self.prices[id], id in self.manual, self.fields[id].get("tags", []), listing.interest())
            for id, listing in sorted(self.listings.items())
        ]
        return buyers, self.total, residual, sum(held.values()), len(self.open), listings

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
        floor, cap = limits_of(event)
        return self.tick if cap - cap % self.tick >= floor else 1

    def offer(self, fields, owners=(), manual=None):
        """The price, the reason, and what each would pay."""
        available = {buyer: max(self.balances[buyer] - held, 0) for buyer, held in self.held.items()}
        floor, cap, tick = (0, 10**18, 1) if manual else (*limits_of(fields), self.tick_for(fields))

        def allowed(values):
            values = {buyer: min(value, cap) // tick * tick for buyer, value in values.items()}
            return {buyer: value for buyer, value in values.items() if value and value >= floor}

        wanting = {b: value for b, value in self.values(fields).items() if self.active[b] and b not in owners}
        values = counted = allowed(wanting)
        if self.whole:
            counted = allowed({buyer: min(value, available[buyer]) for buyer, value in wanting.items()})
        candidates = sorted({value for buyer, value in counted.items() if available[buyer]})
        if manual:
            price, reason = manual, "manual"
        elif candidates:
            price, reason = max(candidates, key=lambda p: gain(p, counted, available)), "priced"
        elif values:
            price = max(sorted(values.values()), key=lambda p: gain(p, values, values))
            reason = "budgets_exhausted"
        else:
            price, reason = floor + -floor % tick, "no_demand"
        return price, reason, {b: min(available[b], price) for b, value in counted.items() if value >= price}

    def answer(self, price, reason, paid=None, held=None):
        return ({} if held is None else {"expected_revenue": money(sum(held.values()))}) | {
            "price": money(price) if price else None,
            "revenue": money(sum((paid or {}).values())),
            "buyers": sum(amount > 0 for amount in (paid or {}).values()),
            "total_revenue": money(self.total),
            "reason": reason,
            "policy": "greedy",
        }

    def price(self, event):
        if self.sales == "reported":
            self.fields[event["id"]] = event
            return self.post(event["id"])
        price, reason, paid = self.offer(event)
        self.prices[event["id"]] = None
        for buyer, amount in paid.items():
            self.pay(buyer, amount)
        return self.answer(price, reason, paid)

    def post(self, id, manual=None):
        fields, previous = self.fields[id], self.prices.get(id)
        (self.manual.add if manual else self.manual.discard)(id)
        if is_listing(fields):
            self.prices[id] = manual or within(micros(fields["list_price"]), fields)
            self.listings.setdefault(id, ModelListing()).post(self.prices[id])
            return self.answer(self.prices[id], "manual" if manual else "listed", held={})
        self.listings.pop(id, None)
        while len(self.open) >= self.window:
            del self.open[next(iter(self.open))]
        owners = {each["buyer"] for each in self.purchases.values() if each["dataset"] == id and each["left"]}
        price, reason, self.open[id] = self.offer(fields, owners, manual)
        if previous and reason in ("budgets_exhausted", "no_demand"):
            price = within(previous, fields)
        self.prices[id] = price
        return self.answer(price, reason, held=self.open[id])

    def revised(self, reprice):
        fields = self.fields[reprice["dataset"]]
        if not is_listing(reprice):
            fields = {name: fields[name] for name in ("min_price", "max_price") if name in fields}
        return fields | reprice

    def reprice(self, event):
        id = event["dataset"]
        previous = self.prices[id]
        self.open.pop(id, None)
        self.changed.add(id)
        if event["type"] == "delist":
            self.prices[id] = 0
            self.listings.pop(id, None)
            answer = self.answer(0, "delisted", held={})
        else:
            self.fields[id] = self.revised(event)
            answer = self.post(id, micros(event.get("price", 0)))
        return answer | {"dataset": id, "previous": money(previous) if previous else None}

    def refusal(self, kind, event):
        if "buyer" in event and event["buyer"] not in self.budgets:
            return "unknown_buyer"
        if kind == "dataset" and is_listing(event) and self.sales != "reported":
            return "invalid"
        if "dataset" in event:
            if event["dataset"] not in self.prices:
                return "unknown_dataset"
            price = self.prices[event["dataset"]]
            needs_amount = not price or event["dataset"] in self.changed
            if price is None or (kind == "purchase" and needs_amount and "amount" not in event):
                return "invalid"
        if kind == "reprice":
            floor, cap = limits_of(self.revised(event))
            if floor > cap or (event.keys() & {"list_price", "tags"} and not is_listing(self.revised(event))):
                return "invalid"
        if any(buyer not in self.budgets for buyer in event.get("values", ())):
            return "unknown_buyer"
        if kind == "refund":
            if event["purchase"] not in self.purchases:
                return "unknown_purchase"
            if micros(event.get("amount", 0)) > self.purchases[event["purchase"]]["left"]:
                return "invalid"
        return None

    def view(self, event):
        listing, buyer = self.listings.get(event["dataset"]), event.get("buyer")
        price = self.prices[event["dataset"]]
        if listing and buyer is None:
            listing.anonymous[price] += 1
        elif listing and not listing.is_owned_by(buyer):
            can_pay = self.active[buyer] and self.balances[buyer] >= (price if self.whole else 1)
            listing.note(buyer, price, "declined" if can_pay else "unable")

    def purchase(self, event):
        buyer, dataset = event["buyer"], event["dataset"]
        amount = micros(event["amount"]) if "amount" in event else self.prices[dataset]
        order = {"buyer": buyer, "dataset": dataset, "left": amount, "period": self.periods[buyer]}
        self.purchases[event["id"]] = order
        self.open.get(dataset, {}).pop(buyer, None)
        self.pay(buyer, amount)
        if listing := self.listings.get(dataset):
            seen = amount if amount in listing.seen else listing.last_seen.get(buyer, self.prices[dataset])
            listing.note(buyer, seen, "bought")

    def refund(self, event):
        purchase = self.purchases[event["purchase"]]
        buyer, amount = purchase["buyer"], micros(event["amount"]) if "amount" in event else purchase["left"]
        purchase["left"] -= amount
        self.pay(buyer, -amount, this_period=purchase["period"] == self.periods[buyer])

    def close(self, event):
        self.open.pop(event["dataset"], None)

    def change(self, kind, event):
        buyer = event.get("buyer", event["id"])
        if kind == "buyer":
            self.balances[buyer], self.interests[buyer], self.active[buyer] = budget_of(event), {}, True
        if kind == "top_up":
            self.balances[buyer] += micros(event["amount"])
        if kind == "period":
            self.open = {}
        for renewed in {"period": self.budgets, "renew": [buyer]}.get(kind, ()):
            self.balances[renewed] = self.budgets[renewed]
            self.periods[renewed] += 1
        self.sales, self.window = event.get("sales", self.sales), event.get("window", self.window)
        self.whole = event.get("whole", self.whole)
        if "tick" in event:
            self.tick = micros(event["tick"])
        if "budget" in event:
            self.budgets[buyer] = budget_of(event)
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
        if kind in ("dataset", "reprice", "delist"):
            priced = market.price(event) if kind == "dataset" else market.reprice(event)
            answer = head | {"type": "price", "seq": market.seq} | priced
        else:
            if kind in ("purchase", "refund", "close", "view"):
                getattr(market, kind)(event)
            else:
                market.change(kind, event)
            answer = head | {"type": "applied", "seq": market.seq, "event": kind}
        self.accepted[name, kind, event["id"]] = event, answer
        return answer


async def accounts_in(engine, market="default"):
    totals, buyers, listings = await engine.totals(market=market), {}, []
    for id in await engine.buyer_ids(market=market):
        buyer = await engine.buyer(id, market=market)
        residual = math.inf if buyer.residual is None else micros(buyer.residual)
        buyers[id] = residual, micros(buyer.held), micros(buyer.spent)
    for each in await engine.listings(market=market):
        interest = [(micros(at.price), at.views, at.sales, at.unable) for at in each.interest]
        listings.append((each.id, micros(each.price), each.manual, list(each.tags), interest))
    amounts = map(micros, (totals.revenue, totals.residual, totals.held))
    return buyers, *amounts, totals.open_datasets, listings


def comparable(answer):
    fields = json.loads(answer if isinstance(answer, bytes | str) else answer.to_json(), parse_float=Decimal)
    fields.pop("message", None)
    return fields


def unmarked(answers):
    """After a fault, the first copy of an answer that is heard may be marked as a duplicate."""
    return [{name: value for name, value in answer.items() if name != "duplicate"} for answer in answers]


def random_events(rng, count, *, markets=("default", "eu"), crowd=0, sales=True, catalogue=False):
    """Every type of event, with ties, retries, conflicts and names of what is not there yet.

    Only a `catalogue` has listings, views, reprices, delistings, renewals, whole sales and unlimited budgets.
    """
    events, buyers, datasets, purchases = [], defaultdict(list), defaultdict(list), defaultdict(list)
    weights = {"values": 8, "topics": 5, "top_up": 1, "buyer_update": 2, "period": 0.5, "settings": 0.3}
    weights |= {"retry": 2, "conflict": 0.3}
    weights |= {"sales": 1, "purchase": 7, "refund": 3, "close": 2} if sales else {}
    if catalogue:
        weights |= {"listing": 4, "view": 9, "reprice": 9, "delist": 1.5, "renew": 1.5, "whole": 0.7}
        weights |= {"sales": 1.5, "purchase": 10}

    def budget(choices):
        return "unlimited" if catalogue and rng.random() < 0.15 else rng.choice(choices)

    def new_fields(known):
        price = rng.choice([0.1, 0.3, "0.7", 1, 2.5])
        values = {buyer: amount() for buyer in rng.sample([*known, "b99"], min(len(known), 3))}
        by_topic = {"records": rng.choice([7, 300]), "topics": factors()}
        choices = [{}, {}, {"price": price}, {"list_price": price}, {"values": values}, by_topic]
        others = [{"records": 50}, {"tags": ["new"]}, {"min_price": 0.55}, {"max_price": 0.5}, BETWEEN_TICKS]
        return rng.choice([*choices, *choices, *others, {"min_price": 0}])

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
            event |= {"type": "buyer", "id": f"b{len(known)}", "budget": budget([0, 1, 3.3, 12, 40])}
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
            if catalogue and "budget" in change:
                change["budget"] = budget([change["budget"]])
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
        elif kind in ("close", "delist"):
            event |= {"type": kind, "dataset": earlier(datasets[market])}
        elif kind == "listing":
            event["list_price"] = rng.choice([0.1, 0.3, "0.7", 1, 2.5])
            event |= rng.choice([{}, {"tags": ["seller", "topic"]}])
        elif kind == "view":
            event |= {"type": kind, "dataset": earlier(datasets[market])}
            event |= {"buyer": rng.choice(known)} if rng.random() < 0.8 else {}
        elif kind == "reprice":
            event |= {"type": kind, "dataset": earlier(datasets[market])} | new_fields(known)
        elif kind == "renew":
            event |= {"type": kind, "buyer": rng.choice(known)}
        elif kind == "whole":
            event |= {"type": "settings", "whole": rng.random() < 0.5, "sales": "reported"}
        elif kind == "retry":
            event = rng.choice(events)
        else:
            event |= {"type": "buyer", "id": rng.choice(known), "budget": 77}
        if kind in ("purchase", "refund") and event["type"] == kind and rng.random() < 0.5:
            event["amount"] = amount()
        if kind in ("values", "topics", "listing") and "type" not in event:
            datasets[market].append(event["id"])
            both = {"min_price": 0.2, "max_price": 2} if number % 3 else BETWEEN_TICKS
            event |= rng.choice([{}, {}, {"min_price": 0.55}, {"max_price": 0.9}, both])
        events.append(event)
    return events
