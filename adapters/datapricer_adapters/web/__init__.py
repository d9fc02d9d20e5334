"""The HTTP API and the console, as an ASGI app. Only the names in `__all__` are public."""

import os
from collections.abc import Mapping
from importlib.util import find_spec

from datapricer import Engine

if _lacking := [name for name in ("httptools", "plotly", "starlette", "uvicorn") if not find_spec(name)]:
    raise ImportError(
        f"the API and the console need datapricer's extra `web` ({', '.join(_lacking)} not installed); "
        "in a clone, pip install '.[web]'"
    )

from starlette.types import ASGIApp

from .app import assemble
from .site import Site
from .tokens import Tokens

__all__ = ["create_app"]


def create_app(engine: Engine, tokens: str | os.PathLike[str] | Mapping[str, str]) -> ASGIApp:
    """An app to serve, or to mount in another. The caller opens and closes the engine, on the app's loop.

    `tokens` is a file as for `datapricer web`, or gives each token the rest of its line: "reader eu us".
    """
    return assemble(Site(engine, Tokens.of(tokens) if isinstance(tokens, Mapping) else Tokens.read(tokens)))
