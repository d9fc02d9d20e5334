"""Files of tokens, and what each token may do."""

import pytest

from datapricer_adapters.web.api import OPERATIONS
from datapricer_adapters.web.console import OPERATIONS as CONSOLE_OPERATIONS
from datapricer_adapters.web.tokens import Tokens
from web import ONLY_EU, OPERATOR, READER, SHOP, bearer


async def test_every_route_checks_the_token_its_role_and_its_market(api, engine):
    for market in ("default", "eu"):
        await engine.submit_many(SHOP, market=market)
    open_to_readers = set()
    for prefix, operations in (("/v1/markets", OPERATIONS), ("/console", CONSOLE_OPERATIONS)):
        for each in operations:
            path = prefix + each.path.format(market="default", id="storm-tracks")

            async def status(headers, method=each.method, path=path):
                request = api.build_request(method, path, params={"token": OPERATOR})
                del request.headers["authorization"]
                request.headers.update(
                    headers | {"Cookie": f"token={OPERATOR}", "Origin": "http://other.test"}
                )
                await (reply := await api.send(request, stream=True)).aclose()
                assert not [
                    name for name in reply.headers if name.startswith(("access-control", "set-cookie"))
                ]
                return reply.status_code

            for wrong in ({}, bearer(OPERATOR[:-1]), bearer(OPERATOR + "o"), {"Authorization": OPERATOR}):
                assert await status(wrong) == 401
            assert await status(bearer(ONLY_EU)) == (403 if "market" in each.path else 200)
            assert await status(bearer(OPERATOR), "OPTIONS") == 405
            if await status(bearer(READER)) != 403:
                open_to_readers.add(each.path)
    assert open_to_readers == {
        "",
        "/session",
        "/{market}/catalogue",
        "/{market}/catalogue.csv",
        "/{market}/datasets",
        "/{market}/datasets/{id}",
        "/{market}/listings",
        "/{market}/prices",
    }
    assert (
        await api.get("/console/default/datasets/storm-tracks", headers=bearer(READER))
    ).status_code == 403
    assert (await api.get("/v1/markets", headers=bearer(ONLY_EU))).json()["markets"] == ["eu"]
    smuggled = await api.post(
        "/v1/markets/eu/quote", json=SHOP[2] | {"market": "default"}, headers=bearer(ONLY_EU)
    )
    assert smuggled.status_code == 422


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_of_tokens(write, encoding):
    text = f"# the shop\r\n\r\n {OPERATOR}\tOperator  # café\r\n{READER} reader eu us"
    tokens = Tokens.read(write("tokens", text.encode(encoding)))
    assert (tokens.find(OPERATOR.encode()).role, tokens.find(b"#"), tokens.find(b"")) == (
        "operator",
        None,
        None,
    )
    assert tokens.find(READER.encode()).markets == {"eu", "us"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# none\n", "has no token"),
        ("\nSECRET", "line 2: the token must be followed by its role"),
        ("operator SECRET", "line 1: the token must be followed by its role"),
        ("SECRET reader eu,SECRET", "line 1: market 1 is no market's name"),
        ("SECRET reader\nSECRET operator", "line 2: this token is given twice"),
        ("SECRETé reader", "line 1: a token is ASCII"),
    ],
)
def test_a_bad_file_of_tokens_names_the_line_and_never_the_token(write, text, cause):
    with pytest.raises(ValueError, match=cause) as error:
        Tokens.read(write("tokens", text))
    assert "SECRET" not in str(error.value).partition("tokens")[2]
