"""Signs, codes and names of currencies, and the one that each market of a run is in."""

import re
from collections import Counter
from functools import lru_cache

from .cells import fold

_CODES = (
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|"
    "SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|UAH|TRY|ILS|AED|ZAR|BRL|MXN"
)
# The rest of ISO 4217 count only in capitals, as many are words.
_RARER_CODES = (
    "AFN|ALL|AMD|ANG|AOA|ARS|AWG|AZN|BAM|BBD|BDT|BGN|BHD|BIF|BMD|BND|BOB|BSD|BTN|BWP|BYN|BZD|CDF|CLP|COP|CRC|"
    "CUC|CUP|CVE|DJF|DOP|DZD|EGP|ERN|ETB|FJD|FKP|GEL|GHS|GIP|GMD|GNF|GTQ|GYD|HNL|HRK|HTG|IDR|IQD|IRR|ISK|JMD|"
    "JOD|KES|KGS|KHR|KMF|KPW|KWD|KYD|KZT|LAK|LBP|LKR|LRD|LSL|LYD|MAD|MDL|MGA|MKD|MMK|MNT|MOP|MRU|MUR|MVR|MWK|"
    "MYR|MZN|NAD|NGN|NIO|NPR|OMR|PAB|PEN|PGK|PHP|PKR|PYG|QAR|RSD|RWF|SAR|SBD|SCR|SDG|SHP|SLE|SLL|SOS|SRD|SSP|"
    "STN|SVC|SYP|SZL|THB|TJS|TMT|TND|TOP|TTD|TWD|TZS|UGX|UYU|UZS|VED|VES|VND|VUV|WST|XAF|XCD|XOF|XPF|YER|ZMW|"
    "ZWL"
)
_WORDS = r"kr\.?|Fr\.?|Rs\.?|zł|Kč|Ft|lei|\u0440\u0443\u0431\.?"
CURRENCY = rf"[A-Z]{{0,2}}[$£¥\u20a0-\u20c0฿元円원]|{_CODES}|(?-i:(?=[A-Z]{{3}})(?:{_RARER_CODES}))|{_WORDS}"

# Only a currency: a column in thousands or in cents must not pass for one in whole units.
_UNIT = re.compile(rf"(?:\s*[(\[]\s*|[ _]+)(?:in )?({CURRENCY})\s*[)\]]?$", re.IGNORECASE)

# What else each code may be written as.
_SPELLINGS = (
    "usd $ us$ dollar, cad $ c$ ca$ dollar, aud $ a$ au$ dollar, nzd $ nz$ dollar, hkd $ hk$ dollar, "
    "sgd $ s$ sg$ dollar, twd $ nt$ dollar, mxn $ mx$ peso, ars $ peso, clp $ peso, cop $ peso, brl $ r$, "
    "eur € euro, gbp £ pound sterling, jpy ¥ jp¥ 円 yen, cny ¥ cn¥ 元 rmb yuan renminbi, chf fr franc, "
    "inr ₹ rs rupee, pkr ₨ rs rupee, krw ₩ 원 won, sek kr, nok kr, dkk kr, isk kr, pln zł, czk kč, huf ft, "
    "ron lei, rub ₽ \u0440\u0443\u0431, uah ₴, try ₺, ils ₪, thb ฿, vnd ₫, php ₱ peso, ngn ₦, kzt ₸"
)
_SHARED_SIGNS = {
    "$": "bbd bmd bnd bsd bzd cup cve dop fjd gyd jmd kyd lrd mop nad nio sbd srd top ttd uyu wst xcd zwl",
    "£": "egp fkp gip lbp sdg shp ssp syp",
    "rs": "lkr mur npr scr",
}


@lru_cache(1024)
def _meanings(label: str) -> frozenset[str]:
    """The codes that it may stand for. One that is not known stands for itself."""
    name = fold(label).rstrip(".")
    words = {name, name.removesuffix("s"), *re.findall(r"(\w+?)s?\b", name)}
    known = [spellings.split() for spellings in _SPELLINGS.split(", ")]
    codes = [spellings[0] for spellings in known if name in spellings]
    codes += _SHARED_SIGNS.get(name, "").split()
    return frozenset(codes or [spellings[0] for spellings in known if words & {*spellings}] or [name])


def currency_in(text: str) -> str:
    return found[0] if (found := re.search(CURRENCY, text)) else ""


def split_unit(name: str) -> tuple[str, str]:
    """`Value (€)` as the name and the currency, which may be ""."""
    unit = _UNIT.search(name) if len(name) <= 300 else None
    return (name[: unit.start()], unit[1]) if unit else (name, "")


def most_usual(counts: Counter[str]) -> str:
    labels = [label for label, _ in counts.most_common(20)]
    return max(
        labels, key=lambda one: sum(counts[b] for b in labels if _meanings(one) & _meanings(b)), default=""
    )


class Currencies:
    def __init__(self) -> None:
        self._markets: dict[str, tuple[frozenset[str], str, str]] = {}  # the codes, a label, and its file

    def propose(self, market: str, label: str, file: str) -> None:
        if label:
            self._markets.setdefault(market, (_meanings(label), label, file))

    def check(self, market: str, label: str, file: str) -> None:
        """Raises ValueError if the market is in another."""
        self.propose(market, label, file)
        codes, other, where = self._markets[market]
        if not (both := codes & _meanings(label)):
            place = "the rest of this table" if where == file else where
            raise ValueError(
                f"is in {label[:40]}, but {place} is in {other[:40]}; a market has one currency, and nothing "
                "is converted"
            )
        if both != codes:  # $ has turned out to be CAD
            self._markets[market] = both, label, file
