"""Orders as shops export them, through `replay`."""

import random

import pytest

from datapricer import StateReader
from datapricer_adapters import LogError, replay
from exports import MAKERS, RandomShop
from support import exact, first_is_quick

DATASETS = {"tides": 100, "tolls": 40, "winds": 25} | {f"d{number}": 50 for number in range(8)}
SHOP = [
    {"type": "settings", "id": "live", "sales": "reported"},
    *({"id": id, "list_price": price} for id, price in DATASETS.items()),
]
PLAIN = "order,buyer,dataset,amount"


class Books:
    """A state that takes one export after another."""

    def __init__(self, write, state):
        self._write, self._state = write, state
        replay(write("shop", SHOP), state=state)

    def add(self, table, **options):
        """Gives the rejections' lines and messages."""
        self.summary = replay(self._write("orders", table), state=self._state, budget="unlimited", **options)
        self.revenue = self.summary.markets[0].revenue
        return [(problem.line, problem.rejection.message) for problem in self.summary.problems]

    def events(self, kind):
        with StateReader(self._state) as reader:
            return {event["id"]: event for event in map(exact, reader.events()) if event.get("type") == kind}

    def amounts(self, kind):
        return {id: event.get("amount") for id, event in self.events(kind).items()}


@pytest.fixture
def books(write, state):
    return Books(write, state)


@pytest.mark.parametrize("maker", MAKERS)
def test_a_makers_export_needs_no_option_and_counts_once(books, maker):
    table, revenue = MAKERS[maker]
    table = table.replace("40.00,,48.00", "40.00,tolls,48.00")  # only a catalogue knows titles
    for _ in range(2):
        assert books.add(table) == []
        assert books.revenue == revenue
    assert not books.summary.events["purchase"]
    assert not books.summary.events["refund"]


def test_a_lone_line_has_its_orders_id_and_each_line_of_a_basket_its_own(books):
    assert books.add(f"{PLAIN}\n1,ann,tides,100\n2,ann,tides,90\n2,,tolls,40\n,,winds,25\n") == []
    assert books.amounts("purchase") == {"1": "100", "2/tides": "90", "2/tolls": "40", "2/winds": "25"}


def test_a_booked_line_keeps_its_id_when_its_order_grows(books):
    books.add(f"{PLAIN}\n1,ann,tolls,40\n")
    assert books.add(f"{PLAIN}\n1,ann,tides,100\n1,ann,tolls,40\n") == []
    assert books.amounts("purchase") == {"1": "40", "1/tides": "100"}


def test_two_lines_of_one_dataset_keep_their_ids_in_any_order(books):
    rows = ["1,ann,tides,100", "1,ann,tides,80", "1,ann,tolls,40"]
    for order in (rows, rows[::-1]):
        assert books.add("\n".join([PLAIN, *order])) == []
    assert books.revenue == 220


def test_overlapping_exports_in_one_file_count_once(books):
    basket = "1,ann,tides,100\n1,ann,tolls,40\n"
    assert books.add(f"{PLAIN}\n{basket}2,bo,winds,25\n{PLAIN}\n{basket}") == []
    assert books.revenue == 165


def test_a_line_that_alone_is_repeated_was_bought_again(books, caplog):
    assert books.add(f"{PLAIN}\n1,ann,tides,100\n1,ann,tolls,40\n1,ann,tolls,40\n") == []
    assert books.revenue == 180
    assert "the same line more than once" in caplog.text


def test_another_buyer_under_one_order_is_a_conflict(books):
    assert books.add(f"{PLAIN}\n1,ann,tides,100\n1,bo,tolls,40\n") == [
        (3, "id: this order has another buyer in an earlier row")
    ]
    assert books.revenue == 100


@pytest.mark.parametrize(
    ("column", "cell", "revenue", "warns"),
    [
        ("unit price", 90, 270, False),
        ("line total", 270, 270, False),
        ("amount", 100, 300, True),
        ("amount", 300, 300, True),
        ("price", 300, 300, True),
        ("price", 90, 270, True),
        ("amount", 270, 270, True),
        ("amount", "", 300, False),
    ],
)
def test_a_quantity_multiplies_only_the_price_of_one_unit(books, caplog, column, cell, revenue, warns):
    assert books.add(f"order,buyer,dataset,quantity,{column}\n1,ann,tides,3,{cell}\n") == []
    assert books.revenue == revenue
    assert ("call it 'unit price' or 'line total'" in caplog.text) == warns


def test_a_total_that_the_prices_bear_out_is_each_lines(books):
    assert books.add("order,buyer,dataset,total\n1,ann,d1,50\n1,ann,d2,50\n") == []
    assert books.revenue == 100


def test_a_total_below_its_line_is_pointed_out(books, caplog):
    books.add("order,buyer,dataset,unit price,total\n1,ann,tides,100,95\n")
    assert "orders:2: a line is booked at more than its 'total'" in caplog.text


def test_free_shipping_is_not_taken_off_the_goods(books):
    header = "Name,Email,Subtotal,Shipping,Total,Discount Amount,Lineitem price,Lineitem sku"
    books.add(f"{header}\n#1,ann,100,5,100,5,100,tides\n#2,bo,90,5,90,15,100,tides\n")
    assert books.amounts("purchase") == {"#1": "100", "#2": "90"}


def test_a_net_quantity_that_shrinks_is_a_refund(books):
    header = "Order Number,Email,SKU,Quantity (- Refund),Item Cost,Order Refund Amount,Order Total Amount"
    for units in (3, 2, 2, 0):
        assert books.add(f"{header}\n1,ann,winds,{units},25,{75 - 25 * units},75\n") == []
        assert books.revenue == 25 * units


@pytest.mark.parametrize("column", ["order total", "total", "amount"])
def test_an_orders_total_is_not_taken_for_each_of_its_lines(books, column):
    [(line, message)] = books.add(f"order,buyer,dataset,{column}\n1,ann,tides,140\n1,ann,tolls,140\n")
    assert (line, books.revenue) == (2, 0)
    assert "is the order's total" in message


@pytest.mark.parametrize(("status", "cause"), [("disputed", "'disputed' is not a known"), ("", "is empty")])
def test_a_status_is_never_guessed(books, status, cause):
    [(line, message)] = books.add(f"{PLAIN},status\n1,ann,tides,100,wc-completed\n2,bo,tolls,40,{status}\n")
    assert (line, books.revenue) == (3, 100)
    assert message.startswith(f"column 'status': {cause}")


@pytest.mark.parametrize(
    ("statuses", "revenues"),
    [
        (["pending", "paid", "paid"], [0, 100, 100]),
        (["paid", "cancelled", "cancelled"], [100, 0, 0]),
        (["paid", "refunded", "paid"], [100, 0, 0]),
        (["cancelled", "failed"], [0, 0]),
    ],
)
def test_later_exports_follow_an_orders_status(books, statuses, revenues):
    for status, revenue in zip(statuses, revenues, strict=True):
        assert books.add(f"{PLAIN},status\n1,ann,tides,100,{status}\n") == []
        assert books.revenue == revenue


def test_a_paid_order_that_turns_unpaid_is_pointed_out(books):
    books.add(f"{PLAIN},status\n1,ann,tides,100,paid\n")
    [(_, message)] = books.add(f"{PLAIN},status\n1,ann,tides,100,failed\n")
    assert "was booked as paid, and now is not" in message
    assert books.revenue == 100


def test_a_refunded_amount_that_grows_is_booked_by_its_steps(books):
    for refunded in (0, 10, 10, 35, 10, 100):
        assert books.add(f"{PLAIN},refunded\n1,ann,tides,100,{refunded}\n") == []
    assert books.amounts("refund") == {"1/refund": "10", "1/refund/35": "25", "1/refund/100": "65"}


@pytest.mark.parametrize(
    ("rows", "revenue"),
    [
        ("1,ann,tides,100\n1,ann,tides,-30\n1,ann,tides,-30", 40),
        ("1,ann,tides,-30\n1,ann,tides,100", 70),
        ("1,ann,tides,100\n1,ann,tolls,40\n1,ann,tolls,(40)", 100),
        ("1,ann,tides,100\n1,ann,tolls,40\n1,ann,,-40", 100),
        ("1,ann,tides,100\nC9,ann,tides,-100", 0),
        ("1,ann,tides,300\n2,ann,tides,200\nC9,ann,tides,-450", 50),
    ],
)
def test_a_negative_row_is_a_refund(books, rows, revenue):
    for _ in range(2):
        assert books.add(f"{PLAIN}\n{rows}\n") == []
        assert books.revenue == revenue


def test_a_refund_finds_its_purchase_in_an_earlier_export(books):
    books.add(f"{PLAIN}\n1,ann,tides,100\n2,bo,tides,100\n2,bo,tolls,40\n")
    assert books.add(f"{PLAIN}\n1,ann,tides,-10\n2,bo,tolls,-40\n") == []
    assert books.revenue == 190


def test_a_refund_that_a_row_and_a_status_both_show_counts_once(books):
    assert books.add(f"{PLAIN},status\n1,ann,tides,100,refunded\n1,ann,tides,-100,refunded\n") == []
    assert list(books.amounts("refund").values()) == ["100"]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (f"{PLAIN}\n1,ann,tides,100\nC9,bo,tides,-100", "matches no order, nor an earlier purchase"),
        (f"{PLAIN}\n1,ann,tides,100\n1,ann,tolls,-40", "matches no paid line of its order"),
        (f"{PLAIN}\n1,ann,tides,100\n1,ann,tides,-101", "is more than is left to refund"),
        (f"{PLAIN},refunded\n1,ann,tides,100,101", "is more than is left to refund"),
        (f"{PLAIN},status\n1,ann,tides,100,partially_refunded", "does not say how much of it was refunded"),
        (f"{PLAIN},refunded\n1,ann,tides,60,5\n1,ann,tolls,40,5", "may be the order's or each line's"),
    ],
)
def test_a_refund_is_never_guessed(books, table, cause):
    [(_, message)] = books.add(table)
    assert cause in message
    assert books.revenue == 100


def test_an_order_with_a_bad_row_is_left_for_a_mended_export(books):
    [(line, message)] = books.add(f"{PLAIN}\n1,ann,tides,100\n1,ann,tolls,lots\n")
    assert (line, message, books.revenue) == (3, "column 'amount': is not a number", 0)
    books.add(f"{PLAIN}\n1,ann,tides,100\n1,ann,tolls,40\n")
    assert books.revenue == 140


def test_dates_in_doubt_stay_as_written_unless_the_order_is_given(books):
    books.add(f"{PLAIN},date\n1,ann,tides,100,01/02/2026\n")
    books.add(f"{PLAIN},date\n2,ann,tides,100,01/02/2026\n", dates="month-first")
    assert [event["time"] for event in books.events("purchase").values()] == ["01/02/2026", "2026-01-02"]


@pytest.mark.parametrize("seed", first_is_quick(range(6)))
def test_ever_longer_exports_in_any_order_book_each_order_once(books, seed):
    shop = RandomShop(seed)
    for day in sorted(random.Random(seed).sample(range(5, 140), 6)):
        assert books.add(shop.orders(day)) == []
        assert books.revenue == shop.revenue(day)


@pytest.mark.parametrize(
    ("header", "advice"),
    [
        (
            "Basket,Who,Article,Qty,Paid",
            "If these are orders, say which is which, as in: --column purchase=Basket --column buyer=Who "
            "--column dataset=Article --column amount=Paid",
        ),
        ("SKU,Name,Regular price", "`datapricer suggest --catalogue FILE`"),
        ("timestamp,user_id,product_id", "`datapricer suggest --views FILE`"),
        ("Lot No,Who,Offer", "--column dataset='Lot No' --column buyer=Who --column value=Offer"),
    ],
)
def test_the_advice_fits_the_kind_of_table(write, header, advice):
    with pytest.raises(LogError) as caught:
        replay(write("table", f"{header}\n{','.join('1' * len(header.split(',')))}\n"))
    assert advice in str(caught.value)
