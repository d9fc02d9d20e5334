"""What shops call the columns of their catalogues, views and orders.

The names are those of Shopify, WooCommerce and Stripe, and plain English ones, with only their letters and
digits. Of several that a table has for one role, the one that is listed first counts.
"""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Literal, TypeAlias

from .cells import respace
from .currencies import split_unit

Export: TypeAlias = Literal["catalogue", "views", "orders"]

_DATASET = (
    "dataset datasetid sku variantsku lineitemsku itemsku productsku stockcode productcode itemcode "
    "datasetmetadata skumetadata productidmetadata productmetadata listingid productid itemid listing "
    "handle producthandle slug product item"
)
_TITLE = "lineitemname itemname productname producttitle datasetname"
_BUYER = (
    "buyer buyerid customerid customeruserid userid accountid clientid email customeremail billingemail "
    "emailbilling buyeremail useremail customer user account client visitorid visitor"
)
_ORDER = "purchase purchaseid order orderid ordernumber orderno ordername"
_PAGE = "pagepath pagepathandscreenclass pagelocation page path url pagetitle pagetitleandscreenclass"
_TIME = "time timestamp datetime date day"
_EVERYWHERE = {"market": "market", "currency": "currency currencycode ordercurrency"}

_NAMES: dict[Export, dict[str, str]] = {
    "catalogue": {
        "dataset": f"{_DATASET} id",
        "list_price": "listprice price variantprice regularprice unitprice amount",
        "title": f"title name {_TITLE}",
        "tag": "tag tags seller vendor brand supplier provider category categories productcategory topic",
        "variant": "option1value option2value option3value",
        "sale_price": "saleprice",
        "min_price": "minprice minimumprice floor",
        "max_price": "maxprice maximumprice cap",
        "time": f"validfrom effectivefrom effectivedate since {_TIME} changedat updatedat listedat createdat",
        **_EVERYWHERE,
    },
    "views": {
        "dataset": f"{_DATASET} {_TITLE} title {_PAGE}",
        "buyer": _BUYER,
        "time": f"{_TIME} viewedat viewed viewtime viewdate eventtime eventdate visitedat createdat",
        "quantity": "views pageviews itemsviewed viewcount count",
        "market": "market",
    },
    "orders": {
        "purchase": (f"{_ORDER} invoice invoiceno invoicenumber invoiceid transactionid chargeid paymentid"),
        "buyer": _BUYER,
        "dataset": f"{_DATASET} {_TITLE} description",
        "amount": (
            "amount itemtotal linetotal lineitemprice itemcost unitprice itemprice price pricepaid netsales "
            "total ordertotal ordertotalamount"
        ),
        "quantity": "quantity qty lineitemquantity itemquantity quantityrefund units",
        "status": "financialstatus paymentstatus status orderstatus",
        "refunded": (
            "refunded amountrefunded refundedamount refundamount orderrefundamount orderrefund refundedtotal "
            "totalrefunded itemrefunded linerefund refund"
        ),
        "time": (
            f"{_TIME} orderdate orderedat ordertime invoicedate createdat createdutc createddateutc created "
            "datecreated purchasedat paidat"
        ),
        "refund_time": "refundeddateutc refundedat refunddate",
        "type": "type",
        "total": "total ordertotal ordertotalamount",
        **_EVERYWHERE,
    },
}
# Names that mean this only in one maker's export of orders.
_SHOPIFY = {"discount": "discountamount", "line_discount": "lineitemdiscount", "subtotal": "subtotal"}
# A row may name these in a second column as well, or only there.
_OTHER_NAMES = {"dataset": "other_dataset", "buyer": "other_buyer"}


@lru_cache(4096)
def _plain_name(cell: str) -> str:
    name, _ = split_unit(respace(cell))
    return re.sub(r"[\W_]", "", name.casefold().replace("#", "no"))


def plain_name(cell: str) -> str:
    """Only its letters and digits, with no currency."""
    return _plain_name(cell[:100])


def is_shopify(cells: Sequence[str]) -> bool:
    return any(plain_name(cell).startswith("lineitem") for cell in cells)


def is_stripe(cells: Sequence[str]) -> bool:
    return not {"amountrefunded", "createdutc", "createddateutc"}.isdisjoint(map(plain_name, cells))


def _names_by_role(kind: Export, cells: Sequence[str], *, is_sure: bool) -> dict[str, list[str]]:
    names = {role: listed.split() for role, listed in _NAMES[kind].items()}
    if kind == "orders":
        # A maker's own number goes before that of a payment or an invoice, which not every order has.
        after_orders = len(_ORDER.split())
        if is_shopify(cells):
            names |= {role: [name] for role, name in _SHOPIFY.items()}
            names["purchase"].insert(after_orders, "name")
        elif is_stripe(cells):
            names["purchase"].insert(after_orders, "id")
        elif is_sure:
            names["purchase"].append("id")
    return names


def export_roles(
    kind: Export, cells: Sequence[str], given: Mapping[int, str], *, is_sure: bool = False
) -> list[str | None]:
    """Each column's, with those that the user has `given`. If she has said which kind it is, it `is_sure`."""
    roles = [given.get(place) for place in range(len(cells))]
    plain = list(map(plain_name, cells))
    for role, names in _names_by_role(kind, cells, is_sure=is_sure).items():
        if role in given.values() and not (kind == "catalogue" and role == "dataset"):
            continue
        for name in names:
            places = [place for place, own in enumerate(plain) if own == name and not roles[place]]
            is_first = role in ("tag", "variant") or role not in roles
            for place in places:
                roles[place] = role if is_first else _OTHER_NAMES.get(role)
    if kind == "catalogue" and "dataset" not in roles and "title" in roles:
        roles[roles.index("title")] = "dataset"
    return roles


def in_order_of_trust(
    kind: Export, cells: Sequence[str], roles: Sequence[str | None], role: str
) -> list[int]:
    """The columns that may name a row's dataset, or its buyer."""
    names = _NAMES[kind].get(role, "").split()
    others = [place for place, own in enumerate(roles) if own == _OTHER_NAMES[role]]
    others.sort(key=lambda place: names.index(plain_name(cells[place])))
    return [place for place, own in enumerate(roles) if own == role] + others
