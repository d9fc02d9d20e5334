"""Generated logs with long runs of ordinary events, and every kind of odd one in their middle."""

import json
from collections import defaultdict

_ODD_VALUES = [None, True, False, 0, 1, -1, 2.5, "2.5", "", "x" * 300, "eu", 'a"\\\n😀', 10**25, 10**13, 1e-9]
_ODD_VALUES += [float("nan"), [], {}, {"a": 1}, {"b0": True}, {"b0": "1e3", "b1": 10**12}, {"nobody": 1}]
_ODD_VALUES += [json.loads("[" * 40 + "]" * 40), "buyer", "period", {"policy": "balance", "tick": 0.5}]
_ODD_VALUES += [{"policy": "forecast", "history": {"values": [{"b0": 3}, {"b1": 9}] * 20}}, {"seed": True}]
_ODD_VALUES += ["unlimited", "reprice", ["a", 7], ["a", True], [10**25]]
_NAMES = "id type market meta time values topics records budget buyer amount interests priced_with history"
FIELDS = f"{_NAMES} policy tick seed min_price max_price active specversion colour".split()
FIELDS += ["sales", "window", "dataset", "purchase", "price", "list_price", "tags", "whole", "routine"]


def _ordinary(rng, kind, number, buyers, earlier):
    """`earlier` has the ids of the market's datasets and purchases."""

    def recent(kind):
        return rng.choice(earlier[kind][-rng.choice([3, 50]) :] or ["none"])

    def amount():
        return rng.choice([1, 3, "0.7", *(round(rng.lognormvariate(1, 1), digits) for digits in range(1, 8))])

    def factors():
        return {topic: rng.uniform(0.01, 1) for topic in rng.sample("abcd", rng.randint(1, 3))}

    if kind == "buyer" or not buyers:
        buyers.append(f"b{len(buyers)}")
        return {
            "type": "buyer",
            "id": buyers[-1],
            "budget": rng.choice([0, 9, 300.5]),
            "interests": factors(),
        }
    named = rng.sample(buyers, min(len(buyers), rng.choice([0, 1, 5, 5, 12, 32, 33, 50])))
    fields = {
        "values": {"values": {buyer: amount() for buyer in named}, "time": "noon"},
        "topics": {"records": rng.choice([0, 7, 40]), "topics": factors()},
        "top_up": {"type": kind, "buyer": rng.choice(buyers), "amount": amount()},
        "buyer_update": {"type": kind, "buyer": rng.choice(buyers), "active": rng.random() < 0.5},
        "period": {"type": kind},
        "settings": {"type": kind, "policy": rng.choice(["greedy", "balance", "forecast"]), "tick": 0.01},
        "sales": {"type": "settings", "sales": rng.choice(["reported"] * 4 + ["assumed"]), "window": 20},
        "purchase": {"type": kind, "buyer": rng.choice(buyers), "dataset": recent("dataset")},
        "refund": {"type": kind, "purchase": recent("purchase"), "amount": rng.choice([None, 0.1, 2])},
        "close": {"type": kind, "dataset": recent("dataset")},
        "listing": {"list_price": amount(), "tags": ["seller"]},
        "view": {"type": kind, "buyer": rng.choice([None, *buyers]), "dataset": recent("dataset")},
        "reprice": {"type": kind, "dataset": recent("dataset"), "price": rng.choice([None, None, 2])},
        "delist": {"type": kind, "dataset": recent("dataset")},
        "renew": {"type": kind, "buyer": rng.choice(buyers)},
    }
    earlier[fields[kind].get("type", "dataset")].append(f"e{number}")
    return {"id": f"e{number}"} | fields[kind]


def odd_log(rng, count):
    in_runs = ["buyer"] * 3 + ["values"] * 9 + ["topics"] * 2 + ["purchase"] * 4 + ["refund"] * 2 + ["close"]
    in_runs += ["listing", "view", "reprice", "reprice"]
    kinds = [*in_runs, "delist", "renew", "top_up", "buyer_update", "period", "settings", *["sales"] * 5]
    ids = {market: defaultdict(list) for market in ("default", "eu")}
    lines, buyers = [], {"default": [], "eu": []}
    while len(lines) < count:
        kind, oddness, mixed = rng.choice(kinds), rng.choice([0, 0.05, 0.4]), rng.random() < 0.2
        market = rng.choice(list(buyers))
        for _ in range(rng.choice([1, 8, 30]) if kind in in_runs else 2):
            market = rng.choice(list(buyers)) if mixed else market
            event = _ordinary(rng, kind, len(lines), buyers[market], ids[market]) | {"market": market}
            way = rng.randrange(14) if lines and rng.random() < oddness else None
            if way in range(7):
                event |= {rng.choice(FIELDS): rng.choice(_ODD_VALUES) for _ in range(rng.randint(1, 2))}
            line = json.dumps(event).encode()
            earlier = rng.choice(lines[-rng.choice([3, 100]) :] or [line])
            odd = {
                7: earlier,
                8: earlier.replace(b": ", b":"),
                9: earlier.replace(b"1", b"2"),
                10: line[: rng.randrange(len(line))],
                11: b"[%s]" % b",".join(rng.choices([line, earlier, b"7"], k=rng.randrange(4))),
                12: b'{"specversion": "1.0", "data": %s}' % line,
                13: line.replace(b'"b', b'"stranger', 2),
            }
            lines.append(odd.get(way, line))
    return lines
