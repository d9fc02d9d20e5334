"""A generated marketplace whose buyers act on true values, while an engine is told estimates."""

import numpy as np

from model import micros

LIVE = {"type": "settings", "id": "live", "policy": "adaptive", "sales": "reported"}


class Shoppers:
    def __init__(self, engine, *, buyers=60, bias=1, own=0, noise=0, looking=1, budget=10**7, seed=0):
        self.engine, self.bias, self.noise, self.looking = engine, bias, noise, looking
        self.rng, self.left, self.count = np.random.default_rng(seed), [micros(budget)] * buyers, 0
        self.wealth, self.own = self.rng.lognormal(4, 0.7, buyers), self.rng.lognormal(0, own, buyers)
        self.sent = [LIVE, *({"type": "buyer", "id": b, "budget": budget} for b in range(buyers))]

    async def open(self):
        await self.engine.submit_many(self.sent)
        return self

    async def sell(self, datasets, *, size=12, report=True, willing=lambda buyer, able: able):
        """Prices them, reports their sales and closes them. Returns what they earn, and were expected to."""
        earned = expected = 0
        for id in range(self.count, self.count + datasets):
            rng, buyers = self.rng, self.rng.choice(len(self.left), size, replace=False)
            values = self.wealth[buyers] * rng.lognormal(0, 0.5, size)
            estimates = values * self.bias * self.own[buyers] * rng.lognormal(0, self.noise, size)
            dataset = {"id": id, "values": dict(zip(map(str, buyers), estimates.tolist(), strict=True))}
            decision = await self.engine.submit(dataset)
            able, reports = (values.round(6) >= float(decision.price)) & (rng.random(size) < self.looking), []
            for buyer, wanted in zip(buyers.tolist(), able, strict=True):
                if (
                    report
                    and willing(buyer, wanted)
                    and (paid := min(self.left[buyer], micros(decision.price)))
                ):
                    self.left[buyer], earned = self.left[buyer] - paid, earned + paid / 1e6
                    order = {"type": "purchase", "id": f"{id} {buyer}", "buyer": buyer, "amount": paid / 1e6}
                    reports.append(order | {"dataset": id})
            reports.append({"type": "close", "id": id, "dataset": id})
            await self.engine.submit_many(reports)
            self.sent += [dataset, *reports]
            expected += float(decision.expected_revenue)
        self.count += datasets
        return earned, expected

    async def beliefs(self):
        return (await self.engine.totals()).beliefs

    async def usual_price(self, buyers=range(12)):
        return float((await self.engine.quote(values={b: self.wealth[b] for b in buyers})).price)
