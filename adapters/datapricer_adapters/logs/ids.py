"""Ids for the events that come of tables. States hold them, so they must never be made in another way."""

import hashlib

_MOST_CHARS = 256
_DIGEST_CHARS = 32


def digest_of(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:_DIGEST_CHARS]


def made_id(first: str, *parts: object) -> str:
    """Its parts with slashes between, and as long as an id may be at most."""
    escaped = [str(part).replace("%", "%25").replace("/", "%2F") for part in parts]
    id = "/".join([first, *escaped])
    return id if len(id) <= _MOST_CHARS else id[: _MOST_CHARS - _DIGEST_CHARS] + digest_of(id)
