"""A log gives the result of the clean file however it was saved, or a message that says why not."""

import gzip
import json
import random
import tracemalloc
import unicodedata
from decimal import Decimal

import pytest

from datapricer import MAX_EVENT_BYTES
from datapricer_adapters import LogError
from datapricer_adapters.logs import source
from support import zipped

BUYERS = "buyer,budget\nCafé Nord,5000\nbeta,1200.5\n"
LONG = "dataset,buyer,value\nd1,Café Nord,1120.5\nd2,beta,3\nd1,beta,80.25\n"
WIDE = "dataset,Café Nord,beta\nd1,1120.5,80.25\nd2,,3\n"
EVENTS = [
    {"type": "buyer", "id": "Café Nord", "budget": 5000},
    {"type": "buyer", "id": "beta", "budget": 1200.5},
    {"id": "d1", "values": {"Café Nord": 1120.5, "beta": 80.25}, "meta": {"a": ['}]\\"{[', {"b": "\\"}]}},
    {"id": "d2", "values": {"beta": 3}},
]
LINES = "".join(json.dumps(event, ensure_ascii=False) + "\n" for event in EVENTS)
CLEAN = [("Café Nord", None), ("beta", None), ("d1", Decimal("1120.5")), ("d2", 3)]

ANY_TEXT = {
    "as it is": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n  \n"),
    "no last line end": str.rstrip,
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip in two members": lambda text: gzip.compress(text[:30].encode()) + gzip.compress(text[30:].encode()),
    "zip": lambda text: zipped({"a/": "", "a/log": text, "README.txt": "x", "__MACOSX/a/._log": "x"}),
    "gzip in a zip": lambda text: zipped({"log.gz": gzip.compress(text.encode())}),
    "gzipped UTF-16": lambda text: gzip.compress(text.encode("utf-16")),
}


def header(change):
    return lambda text: change(text.split("\n")[0]) + text[text.index("\n") :]


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def numbered(label):
    return lambda text: "".join(label(n) + line for n, line in enumerate(text.splitlines(True)))


def european(text):
    return text.replace(",", ";").replace(".", ",")


TABLES = ANY_TEXT | {
    "title": lambda text: "Buyer export, Q3\nDataset,Weather\n,,\n" + text,
    "title with commas": lambda text: "Dataset, values by buyer, Q1, 2026\n" + text,
    "title in brackets": lambda text: "[Export 2026]\n" + text,
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "capitals": header(str.upper),
    "spaces in the header": header(lambda line: line.replace(",", " , ")),
    "ids and units in the header": header(
        lambda line: line.replace("buyer", "Buyer ID").replace("value", "Value (€)")
    ),
    "tabs": lambda text: text.replace(",", "\t"),
    "quotes": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "columns reversed": each_line(lambda line: ",".join(reversed(line.split(",")))),
    "spare separators": each_line(lambda line: line + ",,"),
    "a notes column": each_line(lambda line: line + ',"see\nabove"'),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "decimal commas": european,
    "thousands points": lambda text: european(text).replace("1120", "1.120").replace("5000", "5.000"),
    "thousands spaces and euros": lambda text: european(text).replace("1120,5", "1\u202f120,50 €"),
    "thousands commas and dollars": lambda text: text.replace("1120.5", '"1,120.50 USD"').replace(
        "5000", '"$ 5,000"'
    ),
    "apostrophes and francs": lambda text: text.replace("1120.5", "CHF 1'120.50"),
    "R's row names": numbered(lambda n: f'"{n or ""}",'),
    "R's row names with no header": numbered(lambda n: f'"{n}",' if n else ""),
    "R's row names with no header or quotes": numbered(lambda n: f"{n}," if n else ""),
    "R's spaces": lambda text: numbered(lambda n: f'"{n}" ' if n else "")(
        each_line(lambda line: '"' + line.replace(",", '" "') + '"')(text)
    ),
    "pandas's index, saved twice": numbered(lambda n: f"{n - 1},{n + 6}," if n else ",Unnamed: 0,"),
    **{
        f"{word} for empty": lambda text, word=word: text.replace(",,", f",{word},")
        for word in ("NA", "NULL", "N/A", "n/a", "\\N")
    },
    "psql": lambda text: text.replace(",", " | ").replace("\n", "\n------+-----\n", 1) + "(3 rows)\n",
    "mysql": lambda text: (
        "+---+---+\n" + each_line(lambda line: f"| {line.replace(',', ' | ')} |")(text) + "+---+---+\n"
    ),
    "an accountant's zero": lambda text: text.replace("d2,,", "d2, $ - ,"),
}


@pytest.mark.parametrize("table", [LONG, WIDE], ids=["long", "wide"])
@pytest.mark.parametrize("form", TABLES)
def test_a_table_reads_the_same_however_it_was_saved(priced, table, form):
    if form == "a notes column":
        save = lambda text: TABLES[form](text).replace('"see\nabove"', "notes", 1)  # noqa: E731
    else:
        save = TABLES[form]
    assert priced(save(table), save(BUYERS)) == (CLEAN, [])


JSON_FORMS = {
    "lines": LINES,
    "array": json.dumps(EVENTS, ensure_ascii=False),
    "indented array": json.dumps(EVENTS, ensure_ascii=False, indent=2),
    "array with a trailing comma": "[\n" + LINES.replace("\n", ",\n") + "]\n",
    "indented objects": "\n".join(json.dumps(event, indent=2) for event in EVENTS),
    "array spread with no indentation": json.dumps(EVENTS, indent=0),
    "lines of arrays": f"{json.dumps(EVENTS[:2])}\n{json.dumps(EVENTS[2:])}\n",
}


@pytest.mark.parametrize("form", ANY_TEXT)
@pytest.mark.parametrize("layout", JSON_FORMS)
@pytest.mark.parametrize("block_bytes", [3, 2**18])
def test_json_reads_the_same_however_it_was_saved_or_piped(priced, monkeypatch, form, layout, block_bytes):
    monkeypatch.setattr(source, "CHUNK_BYTES", block_bytes)
    assert priced(ANY_TEXT[form](JSON_FORMS[layout])) == (CLEAN, [])


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Ромашка", "Северная логистика", "Погодные данные"]),
        ("gbk", ["北京物流公司", "上海数据科技", "天气数据", "城市交通", "中国的大学和人民生活"]),
    ],
)
def test_a_code_page_is_detected_from_enough_text(priced, caplog, encoding, names):
    table = "buyer,budget\n" + "".join(f"{name},1\n" for name in names)
    assert priced(table.encode(encoding)) == ([(name, None) for name in names], [])
    assert "--encoding" in caplog.text


def test_an_unclear_code_page_is_asked_for(priced):
    table = "buyer,budget\nЮг,1\n".encode("cp1251")
    with pytest.raises(LogError, match=r"log:2: is not UTF-8.*--encoding"):
        priced(table)
    assert priced(table, encoding="cp1251") == ([("Юг", None)], [])


@pytest.mark.parametrize(
    ("table", "decimal", "price"),
    [
        ("dataset;beta\nd;1.250\n", "point", "1.25"),
        ("dataset;beta\nd;1.250\n", "comma", "1250"),
        ("dataset;beta\nd;1,250\n", "comma", "1.25"),
        ("dataset\tbeta\nd\t1,250\n", "point", "1250"),
        ("dataset,beta\nc,€9\nd,€1.250\n", "comma", "1250"),
    ],
)
def test_an_unclear_decimal_mark_is_asked_for(priced, table, decimal, price):
    with pytest.raises(LogError, match=r"log:[23]: '€?1[.,]250' may be .* --decimal"):
        priced(table, BUYERS)
    assert priced(table, BUYERS, decimal=decimal)[0][-1] == ("d", Decimal(price))


@pytest.mark.parametrize(
    ("row", "code", "words"),
    [
        ("d1,beta,n/a", "invalid", "column 'value': is not a number"),
        ("d1,beta,", "invalid", "is empty"),
        ("d1,beta,NaN", "invalid", "is not a number"),
        ("d1,beta,-5", "invalid", "negative"),
        ("d1,beta,(5)", "invalid", "negative"),
        ("d1,beta,1e13", "too_large", "at most"),
        ("d1,beta,1,250.5", "invalid", "4 cells"),
        ('d1,beta,"12,5"', "invalid", "decimal point"),
        ("d1,beta,£5", "invalid", "in £"),
        ("d1,beta,1,", "invalid", "4 cells"),
        ("d1,beta,1.5 MIO", "invalid", "not a number"),
        ("d1,beta,50¢", "invalid", "not a number"),
        ("d1,beta,10²", "invalid", "not a number"),
        ("d1,Café Nord,1e9999999999999999999999", "invalid", "not a number"),
        (",beta,900", "invalid", "name the dataset"),
        ("d1,beta", "invalid", "2 cells"),
        ('d1,"beta,5', "invalid", "never closed"),
        ("d1,,5", "invalid", "column 'buyer'"),
        ("d1,Café Nord,7", "invalid", "two different amounts"),
        ("d1,betta,5", "unknown_buyer", "'betta'"),
    ],
)
def test_a_bad_row_rejects_its_dataset_and_no_other(priced, row, code, words):
    answers, [problem] = priced(f"dataset,buyer,value\nd1,Café Nord,$1120.5\n{row}\nd2,beta,$3.00\n", BUYERS)
    assert answers[2:] == [("d2", 3)]
    assert problem[:2] == (3, code)
    assert words in problem[2]


@pytest.mark.parametrize("table", [LONG + "Total,,1203.75\n", WIDE + "TOTAL,1120.5,83.25\nExported today\n"])
def test_a_row_of_totals_is_not_priced(priced, table):
    answers, [(_, _, message), *_] = priced(table, BUYERS)
    assert answers == CLEAN
    assert "totals" in message


def test_a_stray_quote_swallows_no_rows(priced):
    table = 'dataset,buyer,value,note\nd,beta,10,"urgent\nd,Café Nord,900,\nf,beta,7,\ng,beta,3,"ok"\n'
    answers, [(line, _, message)] = priced(table, BUYERS)
    assert (answers[2:], line, message) == ([("f", 7), ("g", 3)], 2, "a quotation mark is never closed")


def test_the_headers_currency_and_the_decimal_option_bind(priced):
    table = "dataset;buyer;value (EUR)\nc;beta;$5\nd;beta;12,5 €\ne;beta;2.5\nf;beta;3.5\n"
    answers, problems = priced(table, BUYERS, decimal="comma")
    assert (answers[2:], [line for line, _, _ in problems]) == ([("d", Decimal("12.5"))], [2, 4, 5])


def test_a_table_finds_a_buyer_whom_json_registered_with_decomposed_accents(priced):
    name = unicodedata.normalize("NFD", "Café")
    assert priced(f"dataset,buyer,value\nd,{name},2\n", [{"type": "buyer", "id": name, "budget": 5}])[0][
        1
    ] == ("d", 2)


def test_a_table_may_carry_markets_floors_and_caps(priced):
    buyers = "market,buyer,budget\neu,a,9\nus,a,9\n"
    table = "dataset,market,buyer,value,Min price,max_price\nd,eu,a,5,6,\nd,us,a,5,,2\n"
    assert priced(table, buyers)[0][2:] == [("d", 6), ("d", 2)]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("name,money\na,1\n", "neither JSON nor a table"),
        ("dataset,value\nd,1\n", "log:1: the header has no 'buyer' column"),
        ("buyer,limit\na,1\n", "no 'budget' column"),
        ("dataset,a,a\nd,1,2\n", "two 'a' columns"),
        ("dataset,buyer,value (thousands)\nd,a,1\n", "no 'value' column"),
        ("dataset,a,b\nd,1,2\ndataset,c,a\ne,3,\n", "log:3: a second header"),
        ("id" + "\tbuyer name" * 3 + "\nd" + "\t" * 100_000 + "\n", "neither JSON nor a table"),
        (b"PK\x03\x04....", "Excel"),
        (gzip.compress(LONG.encode(), mtime=0)[:-9], "cut off"),
    ],
)
def test_a_file_that_is_no_log_says_why(priced, content, words):
    with pytest.raises(LogError, match=words):
        priced(content)


TORN = '{"id": "torn", "values": {"be'
ROWS = LINES.splitlines()


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (LINES + TORN, 5),
        (TORN + "\n" + LINES, 1),
        ("// a comment\n" + LINES, 1),
        ("\r\n".join([*ROWS[:2], "", TORN, *ROWS[2:]]), 4),
        (LINES.encode() + b'{"id": "\xff\xfe", "values": {}}\n', 5),
        (LINES.encode("utf-16") + b"{", 5),
        (gzip.compress(LINES.encode(), mtime=0)[:-4], 5),
        ("[\n" + ",\n".join([*ROWS[:2], TORN, *ROWS[2:]]) + "]", 4),
        ("[\n" + ",\n".join([*ROWS[:2], '{"id": "open", "values": {}', *ROWS[2:]]) + "]", 4),
        ("[\n" + ",\n".join([*ROWS[:2], '"text, [with] a comma"', *ROWS[2:]]) + "]", 4),
        ("[\n" + ",\n".join([*ROWS[:2], '{"id": "x", "meta": {"t": ["a"', *ROWS[2:]]) + "]", 4),
        ("[\n" + ",\n".join(ROWS[:2]) + ',\n{"id": "x", "values":\n' + ",\n".join(ROWS[2:]) + "]", 4),
        ("// a comment\n" + JSON_FORMS["indented array"], 1),
        ("[\n" + ",\n".join([*ROWS, TORN]), 6),
        ("[\n" + ",\n".join(ROWS), 5),
    ],
)
def test_broken_json_costs_one_event(priced, content, line):
    answers, [problem] = priced(content)
    assert (answers, problem[:2]) == (CLEAN, (line, "malformed"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "separator", "end"), [("", "\n", ""), ("[", ",\n", "]")], ids=["lines", "array"]
)
def test_an_oversized_event_is_refused_without_being_loaded(priced, start, separator, end):
    filler = gzip.compress(b"x" * 2**20) * 130
    before, after = start + separator.join([*ROWS[:2], '{"id": "']), separator.join(['"}', *ROWS[2:]]) + end
    log = gzip.compress(before.encode()) + filler + gzip.compress(after.encode())
    priced(LINES)  # so that loading the kernel is not counted
    tracemalloc.start()
    try:
        answers, [problem] = priced(log)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (answers, problem[:2]) == (CLEAN, (3, "too_large"))
    assert peak_bytes < 1.5 * MAX_EVENT_BYTES


@pytest.mark.parametrize("event", [ROWS[0], ROWS[3]])
def test_an_event_appended_to_a_torn_line_is_named_as_that(priced, event):
    whole = json.dumps(EVENTS[2]).encode()
    problems = priced(b"".join(whole[:cut] + event.encode() + b"\n" for cut in range(1, len(whole) + 1)))[1]
    assert len(problems) == len(whole)
    for cut, (_, code, message) in enumerate(problems, 1):
        assert (code, f"two events ran together, and the second starts at byte {cut + 1}" in message) == (
            "malformed",
            True,
        )
    torn = priced(b"".join(whole[:cut] + b"\n" for cut in range(1, len(whole))))[1]
    assert not any("together" in message for _, _, message in torn)


def test_an_empty_log_is_warned_of(priced, caplog):
    assert priced("") == ([], [])
    assert "holds no events" in caplog.text


@pytest.mark.slow
def test_mangled_files_never_raise_anything_but_a_log_error(priced):
    rng, outcomes = random.Random(0), set()
    for _ in range(400):
        data = bytearray(
            rng.choice([LONG, WIDE, BUYERS, *JSON_FORMS.values()]).encode(
                rng.choice(["utf-8"] * 5 + ["utf-16"])
            )
        )
        for _ in range(rng.randint(1, 6)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 4)] = rng.choice(
                [b"", b"e", b"\xe9", *(bytes([b]) for b in b'\0\n\r",;[]{}\\.-9')]
            )
        try:
            outcomes.add("rejections" if priced(bytes(data), BUYERS)[1] else "clean")
        except LogError:
            outcomes.add("refused")
    assert outcomes == {"clean", "rejections", "refused"}
