"""Made-up exports of one small shop, with the columns that each maker gives them."""

import csv
import io
import random
from datetime import datetime, timedelta
from decimal import Decimal

CATALOGUE = "sku,title,price\ntides,Tide tables,100\ntolls,Road tolls,40\nwinds,Wind fields,25\n"

# 140 + 50 + (125 - 25) + (140 - 14)
SHOPIFY = """\
Name,Email,Financial Status,Paid at,Currency,Subtotal,Taxes,Total,Discount Amount,Created at,\
Lineitem quantity,Lineitem name,Lineitem price,Lineitem sku,Refunded Amount,Id,Lineitem discount,Payment ID
#1001,ann@example.com,paid,2026-01-05 10:00:09 -0500,USD,140.00,28.00,168.00,0.00,2026-01-05 10:00:00 -0500,\
1,Tide tables,100.00,tides,0.00,5001,0.00,
#1001,ann@example.com,,,,,,,,2026-01-05 10:00:00 -0500,1,Road tolls,40.00,tolls,,,0.00,
#1002,bo@example.com,paid,2026-01-06 11:00:09 -0500,USD,50.00,0.00,50.00,0.00,2026-01-06 11:00:00 -0500,\
2,Wind fields,25.00,winds,0.00,5002,0.00,
#1003,cy@example.com,pending,,USD,100.00,0.00,100.00,0.00,2026-01-07 11:00:00 -0500,\
1,Tide tables,100.00,tides,0.00,5003,0.00,
#1004,di@example.com,refunded,2026-01-08 11:00:09 -0500,USD,40.00,8.00,48.00,0.00,2026-01-08 11:00:00 -0500,\
1,Road tolls,40.00,,48.00,5004,0.00,
#1005,ed@example.com,partially_refunded,,USD,125.00,0.00,125.00,0.00,2026-01-09 11:00:00 -0500,\
1,Tide tables,100.00,tides,25.00,5005,0.00,
#1005,,,,,,,,,,1,Wind fields,25.00,winds,,,0.00,
#1006,fay@example.com,paid,,USD,126.00,0.00,126.00,14.00,2026-01-10 11:00:00 -0500,\
1,Tide tables,100.00,tides,0.00,5006,0.00,
#1006,fay@example.com,,,,,,,,2026-01-10 11:00:00 -0500,1,Road tolls,40.00,tolls,,,0.00,
"""
# 140 + 75 + 30
WOOCOMMERCE = """\
Order Number,Order Status,Order Date,Customer Note,Email (Billing),Order Refund Amount,Order Total Amount,\
SKU,Item #,Item Name,Quantity,Item Cost
71,Completed,2026-01-05 10:00,,ann@example.com,0,140,tides,1,Tide tables,1,100
71,Completed,2026-01-05 10:00,,ann@example.com,0,140,tolls,2,Road tolls,1,40
72,Processing,2026-01-06 10:00,"Please, hurry",bo@example.com,0,75,winds,1,Wind fields,3,25
73,Failed,2026-01-07 10:00,,cy@example.com,0,100,tides,1,Tide tables,1,100
74,On hold,2026-01-07 11:00,,cy@example.com,0,100,tides,1,Tide tables,1,100
75,Cancelled,2026-01-07 12:00,,cy@example.com,0,100,tides,1,Tide tables,1,100
76,Refunded,2026-01-08 10:00,,di@example.com,100,100,tides,1,Tide tables,1,100
77,Completed,2026-01-09 10:00,,ed@example.com,10,40,tolls,1,Road tolls,1,40
"""
# 100 + 35
STRIPE = """\
id,Created date (UTC),Amount,Amount Refunded,Currency,Captured,Converted Amount,Description,Fee,\
Refunded date (UTC),Status,Customer ID,Customer Email,dataset (metadata),Invoice ID
ch_1,2026-01-05 10:00:00,100.00,0.00,usd,true,100.00,Payment,3.20,,Paid,cus_ann,ann@example.com,tides,
ch_2,2026-01-06 10:00:00,100.00,0.00,usd,false,100.00,Payment,0.00,,Failed,cus_bo,bo@example.com,tides,
ch_3,2026-01-07 10:00:00,40.00,40.00,usd,true,40.00,Payment,1.46,2026-01-20 09:00:00,Refunded,cus_bo,\
bo@example.com,tolls,
ch_4,2026-01-08 10:00:00,40.00,5.00,usd,true,40.00,Payment,1.46,2026-01-21 09:00:00,Paid,cus_cy,\
cy@example.com,tolls,
"""
# 600 + 80 + 25 - 200, where a credit note has a number of its own
RETAIL = """\
InvoiceNo,StockCode,Description,Quantity,InvoiceDate,UnitPrice,CustomerID,Country
536365,tides,TIDE TABLES,6,1/5/2026 8:26,100,17850,United Kingdom
536365,tolls,ROAD TOLLS,2,1/5/2026 8:26,40,17850,United Kingdom
536366,winds,WIND FIELDS,1,1/13/2026 9:41,25,13047,France
C536379,tides,TIDE TABLES,-2,1/14/2026 9:41,100,17850,United Kingdom
"""
MAKERS = {
    "shopify": (SHOPIFY, 416),
    "woocommerce": (WOOCOMMERCE, 245),
    "stripe": (STRIPE, 135),
    "retail": (RETAIL, 505),
}

START = datetime(2026, 1, 1)


def as_csv(header, rows):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header.split(","), *rows])
    return text.getvalue()


class RandomShop:
    """Its orders change for a while after they are placed: they get paid, or refunded in steps."""

    def __init__(self, seed, days=90, views=400):
        self._luck = luck = random.Random(seed)
        self._prices = {f"d{number}": luck.randrange(20, 200) for number in range(8)}
        self._views, self._orders = [], []
        for _ in range(views):
            time = START + timedelta(minutes=luck.randrange(days * 24 * 60))
            buyer, dataset = f"b{luck.randrange(30)}", luck.choice([*self._prices])
            self._views.append((time, dataset, buyer if luck.random() < 0.9 else ""))
            if luck.random() < 0.2:
                basket = [dataset, *luck.choices([*self._prices], k=luck.choice([0, 0, 1, 2]))]
                lines = [(each, luck.choice([1, 1, 2])) for each in dict.fromkeys(basket)]
                fate = luck.choice(["paid", "paid", "late", "failed", "refunded", "twice", "cancelled"])
                self._orders.append((len(self._orders) + 1, time, buyer, lines, fate))

    def _shuffled(self, rows):
        return self._luck.sample(rows, len(rows))

    def catalogue(self):
        return as_csv("sku,price", self._shuffled([*self._prices.items()]))

    def views(self, day):
        rows = [view for view in self._views if view[0] < START + timedelta(day)]
        return as_csv("time,sku,customer", self._shuffled(rows))

    def _lines(self, day):
        """Each with its status and the share of it that has been refunded."""
        for number, time, buyer, lines, fate in self._orders:
            age = min((START + timedelta(day) - time).days // 20, 2)
            if age < 0:
                continue
            status, share = {
                "paid": [("paid", 0)] * 3,
                "late": [("pending", 0), ("paid", 0), ("paid", 0)],
                "failed": [("failed", 0)] * 3,
                "refunded": [("paid", 0), ("refunded", 1), ("refunded", 1)],
                "twice": [("paid", 0), ("partially refunded", "0.25"), ("partially refunded", "0.5")],
                "cancelled": [("paid", 0), ("cancelled", 0), ("cancelled", 0)],
            }[fate][age]
            for dataset, units in lines:
                price = self._prices[dataset]
                yield number, time, buyer, dataset, units, price, status, Decimal(share) * price * units

    def orders(self, day):
        header = "order,date,customer,sku,quantity,unit price,status,line refund"
        return as_csv(header, self._shuffled([*self._lines(day)]))

    def revenue(self, day):
        return sum(
            units * price - refunded
            for *_, units, price, status, refunded in self._lines(day)
            if status in ("paid", "refunded", "partially refunded")
        )
