"""The reports: each is one HTML file, with no script and nothing to fetch."""

import importlib.util
from collections.abc import Callable, Mapping, Sequence
from importlib.resources import files

from ..logs.output import Path, write_lines
from ..replaying.summary import Summary, left_out
from ..suggesting.findings import Suggestions
from ..text import cents, gain, left_out_note, money, of_bound, printable, share
from .comparison import Findings

_CHANGES_SHOWN, _NOTES_SHOWN = 25, 20


def check_installed() -> None:
    if not all(map(importlib.util.find_spec, ("matplotlib", "jinja2"))):
        raise ImportError("--report needs datapricer's extra `report` (pip install matplotlib jinja2)")


def _write(out: Path, template: str, filters: Mapping[str, Callable[..., str]], **values: object) -> None:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: files(__package__).joinpath(name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(filters, cents=cents, text=printable)
    write_lines(out, [environment.get_template(template).render(values).encode()])


def write_report(out: Path, findings: Findings, logs: Sequence[str], summary: Summary) -> None:
    from . import charts

    _write(
        out,
        "report.html",
        {"gain": gain, "of_bound": of_bound, "share": share, "colour": charts.colour_of},
        findings=findings,
        logs=logs,
        summary=summary,
        left_out=left_out_note(left_out(summary)),
        charts=charts.draw(findings),
    )


def write_suggestions(out: Path, findings: Suggestions, tables: Sequence[str], notes: Sequence[str]) -> None:
    _write(
        out,
        "suggestions.html",
        {"money": money, "count": "{:,}".format},
        findings=findings,
        logs=tables,
        notes=notes,
        most_changes=_CHANGES_SHOWN,
        most_notes=_NOTES_SHOWN,
    )
