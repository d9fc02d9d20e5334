"""Limits, past which an event is `too_large`, and the form of a market's name."""

import re

MAX_EVENT_BYTES = 32 * 2**20
MAX_MESSAGE_EVENTS = 1_000_000
MAX_NESTING = 32
MAX_ID_CHARS = 256
MAX_AMOUNT = 10**12
MAX_AMOUNT_MICROS = MAX_AMOUNT * 10**6
MAX_BUDGETS_MICROS = 9 * MAX_AMOUNT_MICROS  # under 2**63, so that no sum of payments overflows
BUDGETS_RULE = "a market's budgets may add up to at most 9 x 10^12"
UNLIMITED = "unlimited"  # a budget, on the wire
UNLIMITED_MICROS = MAX_BUDGETS_MICROS + 1  # what stands for it: more than any limited buyer can have
MAX_BUYERS = 5_000_000
MAX_MARKETS = 10_000
MAX_LISTED = 10_000_000  # buyers in a market's open datasets together; past it, the oldest are closed
MAX_LISTINGS = 1_000_000  # on sale in a market
MAX_TAGS = 8
MAX_SIGHTINGS = 100_000_000  # over a market's listings; one is a buyer's having seen one at one price

DEFAULT_MARKET = "default"
MARKET_PATTERN = r"[A-Za-z0-9_-]{1,64}"  # safe as one level of any broker's topic
is_market = re.compile(MARKET_PATTERN).fullmatch

DEFAULT_WINDOW = 1000
DEFAULT_UNCERTAINTY, MAX_UNCERTAINTY = 0.3, 2
DEFAULT_MAX_CHANGE_MICROS, MAX_CHANGE = 500_000, 15
MAX_HOLDOUT = 0.5
