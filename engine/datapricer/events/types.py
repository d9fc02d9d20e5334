"""Every type of event, declared once. Parser, schema, OpenAPI and the journal's index follow from here.

A field is annotated with its `Kind`, and is required if it has no default. A null counts as left out. Fields
are checked in the order in which they stand, and on the wire their names lack the unit `_micros`. A class's
docstring is its description in the schema.
"""

from typing import TYPE_CHECKING, Annotated, ClassVar, NamedTuple, TypeVar, get_args

from msgspec import NODEFAULT, Struct, structs

from ..policies.registry import POLICIES, learners
from . import checks, fields
from .answers import policy_in
from .checks import Factors, Fields, SalesMode, Values
from .errors import Rejected
from .fields import NO_TERMS, Kind, Schema, Terms
from .limits import DEFAULT_MARKET, MAX_AMOUNT_MICROS
from .messages import decode
from .money import to_micros

if TYPE_CHECKING:
    from .history import History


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


@declared
class Dataset(Event, kw_only=True):
    """Prices a dataset."""

    type = "dataset"
    # Given a `oneOf`, generators of clients make a type of each branch, without the dataset's other fields.
    schema_rules: ClassVar[Schema] = {
        "if": _has("values"),
        "then": {"not": _has("topics")},
        "else": _has("topics", "records"),
    }

    values: Annotated[Values | None, fields.VALUES] = None
    topics: Annotated[Factors | None, fields.TOPICS] = None
    min_price_micros: Annotated[int, fields.AMOUNT] = 0
    max_price_micros: Annotated[int, fields.AMOUNT] = MAX_AMOUNT_MICROS
    records: Annotated[float | None, fields.FACTOR] = None
    priced_with: Annotated[Terms, fields.TERMS] = NO_TERMS

    @classmethod
    def check_together(cls, given: Fields) -> None:
        has_values = given.get("values") is not None
        has_topics = given.get("topics") is not None
        if not (has_values or has_topics):
            hint = ' (is "type" missing?)' if "budget" in given or "buyer" in given else ""
            raise Rejected("invalid", f"a dataset needs values, or records and topics{hint}")
        if has_values and has_topics:
            raise Rejected("invalid", "a dataset takes values or topics, not both")
        if has_topics and given.get("records") is None:
            raise checks.missing("records")

    def __post_init__(self) -> None:
        if self.min_price_micros > self.max_price_micros:
            raise Rejected("invalid", "min_price: is above max_price")
        if self.topics is None and self.values is not None:
            return
        if self.topics is None or self.records is None or self.values is not None:
            raise TypeError("a dataset has values, or else records and topics")

    @classmethod
    def format_of(cls, text: bytes, answer: bytes) -> int:
        return POLICIES[policy_in(answer)].format

    def content(self) -> object:
        rounded = {buyer: to_micros(value, "") for buyer, value in (self.values or {}).items()}
        positive = {buyer: micros for buyer, micros in rounded.items() if micros}
        return positive, self.records, self.topics, self.min_price_micros, self.max_price_micros

    def with_terms(self, terms: Terms, terms_json: bytes) -> "Dataset":
        """A copy that has them in its stored form too, so that the journal explains its price."""
        unclosed = self.text.rstrip()[:-1]
        text = b'%s,"priced_with":%s}' % (unclosed, terms_json)  # of two equal keys, the later counts
        return structs.replace(self, priced_with=terms, text=text)


@declared
class NewBuyer(Event, kw_only=True):
    """Registers a buyer."""

    type = "buyer"

    budget_micros: Annotated[int, fields.AMOUNT]
    interests: Annotated[Factors | None, fields.INTERESTS] = None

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
    budget_micros: Annotated[int | None, fields.AMOUNT] = None
    interests: Annotated[Factors | None, fields.INTERESTS] = None
    buyer: Annotated[str, fields.NAME]


@declared
class Period(Event, kw_only=True):
    """Returns every residual to its budget."""

    type = "period"


@declared
class Settings(Event, kw_only=True):
    """Sets how later datasets are priced."""

    type = "settings"

    sales: Annotated[SalesMode | None, fields.SALES] = None
    window: Annotated[int | None, fields.WINDOW] = None
    uncertainty: Annotated[float | None, fields.UNCERTAINTY] = None
    policy: Annotated[str | None, fields.POLICY] = None
    tick_micros: Annotated[int | None, fields.TICK] = None
    seed: Annotated[int | None, fields.SEED] = None
    history: Annotated["History | None", fields.HISTORY] = None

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
