"""Changing prices: first a proposal, which is shown, and then just that is applied."""

from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated

import orjson
from msgspec import Meta, Struct
from starlette.responses import Response

from datapricer import Rejected
from datapricer.events import to_micros
from datapricer.managing import PAGE_LISTINGS, Action, Manager, Proposal

from ...exact import fields_of
from ..replies import json_reply
from ..site import Call
from .forms import body_of, read_amounts


class _Wish(Struct):
    dataset: str
    action: Action
    price: str = ""  # as it was typed


class _Approval(Struct):
    """The page makes up the `id`, and sends the same one however often it has to try."""

    id: Annotated[str, Meta(pattern=r"\A[0-9a-f]{16,40}\Z")]
    proposals: Annotated[list[Proposal], Meta(min_length=1, max_length=PAGE_LISTINGS)]


def _manager(call: Call) -> Manager:
    call.site.check_can_write()
    return Manager(call.site.browser, call.market)


async def propose(call: Call) -> Response:
    manager, wish = _manager(call), body_of(call, _Wish)
    price: Decimal | None = None
    if wish.action == "set":
        price = read_amounts({"New price": wish.price})["New price"]
        if not price:
            raise Rejected("invalid", "New price must be above 0")
    return json_reply(await manager.propose(wish.dataset, wish.action, price))


async def review(call: Call) -> Response:
    manager = _manager(call)
    preview = await manager.review(call.query_params.get("cursor", ""))
    titles = await manager.titles([each.proposal.dataset for each in preview.reviewed])
    proposals = []
    for each in preview.reviewed:
        facts = {
            "title": titles.get(each.proposal.dataset, ""),
            "views": each.views,
            "sales": each.sales,
            "unseen": each.is_unseen,
        }
        proposals.append(fields_of(each.proposal) | facts)
    return json_reply({"proposals": proposals, "by_hand": preview.by_hand, "next": preview.last})


async def apply(call: Call) -> Response:
    manager, approval = _manager(call), body_of(call, _Approval)
    if len({each.dataset for each in approval.proposals}) < len(approval.proposals):
        raise Rejected("invalid", "proposals: two are for one dataset")
    for each in approval.proposals:
        if each.price is not None or each.action == "set":
            to_micros(str(each.price), "price")  # it must be an amount
    now = datetime.now(UTC).isoformat(timespec="seconds")
    answers = await manager.apply(approval.id, approval.proposals, now)
    call.site.figures.of(call.market).count(answers)
    return json_reply({"answers": list(map(orjson.Fragment, answers.texts))})
