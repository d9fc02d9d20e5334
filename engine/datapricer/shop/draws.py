"""Random draws that follow from a name and not from a generator, so that no restart or retry shifts them."""

import hashlib


def draw(seed: int, market: str, purpose: str, id: str) -> float:
    """From 0 up to 1. Stored prices rest on it, so it must not change."""
    name = f"{seed} {market} {purpose} {id}".encode()
    bits = int.from_bytes(hashlib.sha256(name).digest()[:8])
    return (bits >> 11) / 2**53
