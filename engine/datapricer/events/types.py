"""Every type of event, declared once. Parser, schema, OpenAPI and the journal's index follow from here.

A field is annotated with its `Kind`, and is required if it has no default. A null counts as left out. Fields
are checked in the order in which they stand, and on the wire their names lack the unit `_micros`. A class's
docstring is its description in the schema.
"""

from typing import TYPE_CHECKING, Annotated, ClassVar, NamedTuple, TypeVar, get_args

from msgspec import NODEFAULT, Struct

from ..policies.registry import POLICIES, learners, listing_pricers
from . import checks, fields
from .answers import reason_and_policy_in
from .checks import Factors, Fields, SalesMode, Values
from .errors import Rejected
from .fields import NO_TERMS, Kind, Schema, Terms
from .limits import DEFAULT_MARKET, MAX_AMOUNT_MICROS, UNLIMITED
from .messages import decode
from .money import to_micros

if TYPE_CHECKING:
    from .history import History

_CATALOGUE_FORMAT = 4  # it came with listings, changes of price, renewals, whole sales and unlimited budgets


class Field(NamedTuple):
    name: str  # on the wire
    attribute: str
    kind: Kind
    default: object

    @property
    def required(self) -> bool:
        return self.default is NODEFAULT


class Event(Struct, kw_only=True, gc=False):
    type: ClassVar[str]
    own_fields: ClassVar[tuple[Field, ...]]  # beside those that every event has
    about: ClassVar[str | None] = None
    """The type of earlier event that it concerns. Its field of that name has the id, which is its subject."""
    indexed: ClassVar[bool] = False
    """Whether the journal finds it by its subject."""
    sets_price: ClassVar[bool] = False
    """Whether its answer is a price."""
    format: ClassVar[int] = 1
    """That a state must have to hold one."""
    schema_rules: ClassVar[Schema] = {}
    """`check_together`, as far as a schema can say it."""

    id: str
    market: str = DEFAULT_MARKET
    time: object = None
    meta: Fields | None = None
    text: bytes = b""  # the JSON that the journal keeps
    # Why it is invalid, unless it is a retry of one that an earlier release accepted.
    refusal: str | None = None

    @classmethod
    def fields_in(cls, given: Fields) -> tuple[Field, ...]:
        """`own_fields`, for a type where some are unknown beside others."""
        return cls.own_fields

    @classmethod
    def check_together(cls, given: Fields) -> None:
        """Reject fields that do not go together. It comes before their own checks."""

    @classmethod
    def format_of(cls, text: bytes, answer: bytes) -> int:
        """`format`, for a type where that depends on what is stored."""
        return cls.format

    def subject(self) -> str:
        assert self.about
        subject: str = getattr(self, self.about)
        return subject

    def content(self) -> object:
        """What a retry must repeat, however it is spelled."""
        return [getattr(self, field.attribute) for field in self.own_fields]


E = TypeVar("E", bound=Event)

TYPES: dict[str, type[Event]] = {}


def declared(kind: type[E]) -> type[E]:
    first_optional = len(kind.__struct_fields__) - len(kind.__struct_defaults__)
    defaults = dict(zip(kind.__struct_fields__[first_optional:], kind.__struct_defaults__, strict=True))
    own_fields = []
    for attribute, annotation in kind.__annotations__.items():
        if attribute in kind.__struct_fields__:
            _, field_kind = get_args(annotation)
            name = attribute.removesuffix("_micros")
            own_fields.append(Field(name, attribute, field_kind, defaults.get(attribute, NODEFAULT)))
    kind.own_fields = tuple(own_fields)
    TYPES[kind.type] = kind
    return kind


def has_field(kind: object, name: str) -> bool:
    """Whether an event has such a field if it says that this is its type."""
    return type(kind) is str and kind in TYPES and any(field.name == name for field in TYPES[kind].own_fields)


def _has(*names: str) -> Schema:
    return {"required": list(names), "properties": {name: {"not": {"type": "null"}} for name in names}}


def _has_valuation(given: Fields) -> bool:
    return given.get("values") is not None or given.get("topics") is not None


def _fields_beside_valuation(own_fields: tuple[Field, ...], given: Fields) -> tuple[Field, ...]:
    """Beside values or topics, a listing's fields are unknown, as they were before there were listings."""
    if not _has_valuation(given):
        return own_fields
    return tuple(field for field in own_fields if field.name not in ("list_price", "tags"))


def _check_valuation(given: Fields) -> None:
    if given.get("topics") is None:
        return
    if given.get("values") is not None:
        raise Rejected("invalid", "a dataset takes values or topics, not both")
    if given.get("records") is None:
        raise checks.missing("records")


def _positive_micros(values: Values) -> dict[str, int]:
    rounded = {buyer: to_micros(value, "") for buyer, value in values.items()}
    return {buyer: micros for buyer, micros in rounded.items() if micros}


@declared
class Dataset(Event, kw_only=True):
    """Prices a dataset. One with a list price, and neither values nor topics, is a listing."""

    type = "dataset"
    sets_price = True
    # Given a `oneOf`, generators of clients make a type of each branch, without the dataset's other fields.
    schema_rules: ClassVar[Schema] = {
        "if": _has("values"),
        "then": {"not": _has("topics")},
        "else": {"if": _has("topics"), "then": _has("records"), "else": _has("list_price")},
    }

    values: Annotated[Values | None, fields.VALUES] = None
    topics: Annotated[Factors | None, fields.TOPICS] = None
    min_price_micros: Annotated[int, fields.AMOUNT] = 0
    max_price_micros: Annotated[int, fields.AMOUNT] = MAX_AMOUNT_MICROS
    records: Annotated[float | None, fields.FACTOR] = None
    priced_with: Annotated[Terms, fields.TERMS] = NO_TERMS
    list_price_micros: Annotated[int | None, fields.POSITIVE_AMOUNT] = None
    tags: Annotated[tuple[str, ...] | None, fields.TAGS] = None

    @classmethod
    def fields_in(cls, given: Fields) -> tuple[Field, ...]:
        return _fields_beside_valuation(cls.own_fields, given)

    @classmethod
    def check_together(cls, given: Fields) -> None:
        if not _has_valuation(given) and given.get("list_price") is None:
            hint = ""
            if "budget" in given or "buyer" in given:
                hint = ' (is "type" missing?)'
            elif any("price" in name.casefold() for name in given.keys() - {"min_price", "max_price"}):
                hint = ' (or, for a listing, "list_price")'
            raise Rejected("invalid", f"a dataset needs values, or records and topics{hint}")
        _check_valuation(given)

    def __post_init__(self) -> None:
        """A `TypeError` leaves it to `parsing` to say what is wrong."""
        if self.min_price_micros > self.max_price_micros:
            raise Rejected("invalid", "min_price: is above max_price")
        if self.values is not None:
            is_sound = self.topics is None and self.list_price_micros is None and self.tags is None
        elif self.topics is not None:
            is_sound = self.records is not None and self.list_price_micros is None and self.tags is None
        else:
            is_sound = self.list_price_micros is not None
            if is_sound and not self.max_price_micros:
                raise Rejected("invalid", "max_price: must be above 0 for a listing")
        if not is_sound:
            raise TypeError("a dataset has values, or records and topics, or a list price")

    @classmethod
    def format_of(cls, text: bytes, answer: bytes) -> int:
        reason, policy = reason_and_policy_in(answer)
        return max(POLICIES[policy].format, _CATALOGUE_FORMAT if reason == "listed" else cls.format)

    def content(self) -> object:
        valuation = _positive_micros(self.values or {}), self.records, self.topics
        listed = self.list_price_micros, sorted(self.tags or ())
        return valuation, listed, self.min_price_micros, self.max_price_micros

    def within_limits(self, price_micros: int) -> int:
        return min(max(price_micros, self.min_price_micros), self.max_price_micros)


@declared
class NewBuyer(Event, kw_only=True):
    """Registers a buyer."""

    type = "buyer"

    budget_micros: Annotated[int, fields.BUDGET]
    interests: Annotated[Factors | None, fields.INTERESTS] = None

    @classmethod
    def format_of(cls, text: bytes, answer: bytes) -> int:
        return _CATALOGUE_FORMAT if _has_unlimited_budget(text) else cls.format

    def content(self) -> object:
        return self.budget_micros, self.interests or {}


@declared
class TopUp(Event, kw_only=True):
    """Adds to a residual."""

    type = "top_up"

    buyer: Annotated[str, fields.NAME]
    amount_micros: Annotated[int, fields.AMOUNT]


@declared
class BuyerUpdate(Event, kw_only=True):
    """Changes a buyer."""

    type = "buyer_update"

    active: Annotated[bool | None, fields.FLAG] = None
    budget_micros: Annotated[int | None, fields.BUDGET] = None
    interests: Annotated[Factors | None, fields.INTERESTS] = None
    buyer: Annotated[str, fields.NAME]

    @classmethod
    def format_of(cls, text: bytes, answer: bytes) -> int:
        return _CATALOGUE_FORMAT if _has_unlimited_budget(text) else cls.format


def _has_unlimited_budget(text: bytes) -> bool:
    may_have = b"unlimited" in text or b"\\u" in text  # most need not be parsed again
    return may_have and decode(text).get("budget") == UNLIMITED


@declared
class Period(Event, kw_only=True):
    """Returns every residual to its budget."""

    type = "period"


@declared
class Renew(Event, kw_only=True):
    """Returns one buyer's balance to her budget."""

    type = "renew"
    format = _CATALOGUE_FORMAT

    buyer: Annotated[str, fields.NAME]


@declared
class Settings(Event, kw_only=True):
    """Sets how later datasets are priced."""

    type = "settings"

    sales: Annotated[SalesMode | None, fields.SALES] = None
    window: Annotated[int | None, fields.WINDOW] = None
    uncertainty: Annotated[float | None, fields.UNCERTAINTY] = None
    policy: Annotated[str | None, fields.POLICY] = None
    tick_micros: Annotated[int | None, fields.POSITIVE_AMOUNT] = None
    seed: Annotated[int | None, fields.SEED] = None
    history: Annotated["History | None", fields.HISTORY] = None
    whole: Annotated[bool | None, fields.FLAG] = None
    max_change_micros: Annotated[int | None, fields.CHANGE] = None
    holdout_micros: Annotated[int | None, fields.HOLDOUT] = None

    @classmethod
    def format_of(cls, text: bytes, answer: bytes) -> int:
        given = decode(text)
        formats = [cls.format]
        if needs_books(given.get("sales"), given.get("window")):
            formats.append(Purchase.format)
        if given.get("uncertainty") is not None:  # it came with the first learner
            formats.append(min(POLICIES[name].format for name in learners()))
        if given.get("policy") is not None:
            formats.append(POLICIES[given["policy"]].format)
        if given.get("whole") is not None:
            formats.append(_CATALOGUE_FORMAT)
        if given.get("max_change") is not None or given.get("holdout") is not None:
            formats.append(min(POLICIES[name].format for name in listing_pricers()))
        return max(formats)


def needs_books(sales: object, window: object) -> bool:
    """Whether these settings make a market keep books of its sales."""
    return sales == "reported" or window is not None


@declared
class Purchase(Event, kw_only=True):
    """A buyer has paid for a dataset."""

    type = "purchase"
    about = "dataset"
    indexed = True
    format = 2

    buyer: Annotated[str, fields.NAME]
    dataset: Annotated[str, fields.NAME]
    amount_micros: Annotated[int | None, fields.AMOUNT] = None


@declared
class Refund(Event, kw_only=True):
    """Gives back some or all of a purchase."""

    type = "refund"
    about = "purchase"
    indexed = True
    format = 2

    purchase: Annotated[str, fields.NAME]
    amount_micros: Annotated[int | None, fields.AMOUNT] = None


@declared
class Close(Event, kw_only=True):
    """Ends a dataset's holds."""

    type = "close"
    about = "dataset"
    format = 2

    dataset: Annotated[str, fields.NAME]


@declared
class Reprice(Event, kw_only=True):
    """Gives a dataset a new price. A field that is left out stays as it was last given."""

    type = "reprice"
    about = "dataset"
    indexed = True
    sets_price = True
    format = _CATALOGUE_FORMAT
    schema_rules: ClassVar[Schema] = {
        "if": _has("topics"),
        "then": _has("records") | {"not": _has("values")},
    }

    dataset: Annotated[str, fields.NAME]
    price_micros: Annotated[int | None, fields.POSITIVE_AMOUNT] = None
    values: Annotated[Values | None, fields.VALUES] = None
    topics: Annotated[Factors | None, fields.TOPICS] = None
    min_price_micros: Annotated[int | None, fields.AMOUNT] = None
    max_price_micros: Annotated[int | None, fields.AMOUNT] = None
    records: Annotated[float | None, fields.FACTOR] = None
    priced_with: Annotated[Terms, fields.TERMS] = NO_TERMS
    list_price_micros: Annotated[int | None, fields.POSITIVE_AMOUNT] = None
    tags: Annotated[tuple[str, ...] | None, fields.TAGS] = None
    routine: Annotated[bool, fields.FLAG] = False

    @classmethod
    def fields_in(cls, given: Fields) -> tuple[Field, ...]:
        return _fields_beside_valuation(cls.own_fields, given)

    @classmethod
    def check_together(cls, given: Fields) -> None:
        _check_valuation(given)

    def __post_init__(self) -> None:
        """A `TypeError` leaves it to `parsing` to say what is wrong."""
        if self.topics is not None and (self.records is None or self.values is not None):
            raise TypeError("a valuation is values, or records and topics")
        if self.has_valuation and self.has_listing_fields:
            raise TypeError("beside a valuation, a listing's fields are unknown")

    @property
    def has_valuation(self) -> bool:
        return self.values is not None or self.topics is not None

    @property
    def has_listing_fields(self) -> bool:
        return self.list_price_micros is not None or self.tags is not None

    @classmethod
    def format_of(cls, text: bytes, answer: bytes) -> int:
        _, policy = reason_and_policy_in(answer)
        return max(POLICIES[policy].format, cls.format)

    def content(self) -> object:
        values = None if self.values is None else _positive_micros(self.values)
        tags = None if self.tags is None else sorted(self.tags)
        prices = self.price_micros, self.list_price_micros, self.min_price_micros, self.max_price_micros
        return self.dataset, prices, values, self.records, self.topics, tags, self.routine


@declared
class Delist(Event, kw_only=True):
    """Takes a dataset off sale, and ends its holds."""

    type = "delist"
    about = "dataset"
    indexed = True
    sets_price = True
    format = _CATALOGUE_FORMAT

    dataset: Annotated[str, fields.NAME]


@declared
class View(Event, kw_only=True):
    """Someone has seen a dataset at its present price."""

    type = "view"
    about = "dataset"
    format = _CATALOGUE_FORMAT

    dataset: Annotated[str, fields.NAME]
    buyer: Annotated[str | None, fields.NAME] = None


PRICE_TYPES = tuple(name for name, kind in TYPES.items() if kind.sets_price)
CHANGE_TYPES = Reprice.type, Delist.type  # those that change a dataset's price
