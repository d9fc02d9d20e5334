"""The report: one HTML file, with no script and nothing to fetch."""

import importlib.util
from collections.abc import Sequence
from importlib.resources import files

from ..logs.output import Path, write_lines
from ..replaying.summary import Summary, left_out
from ..text import cents, gain, left_out_note, of_bound, printable, share
from .comparison import Findings


def check_installed() -> None:
    if not all(map(importlib.util.find_spec, ("matplotlib", "jinja2"))):
        raise ImportError("--report needs datapricer's extra `report` (pip install matplotlib jinja2)")


def write_report(out: Path, findings: Findings, logs: Sequence[str], summary: Summary) -> None:
    import jinja2

    from . import charts

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(
        cents=cents, gain=gain, of_bound=of_bound, share=share, text=printable, colour=charts.colour_of
    )
    template = environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8"))
    page = template.render(
        findings=findings,
        logs=logs,
        summary=summary,
        left_out=left_out_note(left_out(summary)),
        charts=charts.draw(findings),
    )
    write_lines(out, [page.encode()])
