"""`datapricer compare`."""

from typing import Any

import click

from datapricer.engine import AssumingEngine
from datapricer.events import HISTORY_POLICY, POLICY_NAMES

from ..logs.output import refuse_to_overwrite
from ..replaying.pricers import LocalPricer, history_of
from ..replaying.run import Run, sources_of
from ..reports.comparison import Comparison, Findings
from ..reports.page import check_installed, write_report
from ..reports.tracking import Track
from ..text import gain, money, of_bound
from .printing import show, show_json, show_table
from .reading import follow, log_options, payments_left_out, policy_options, report_option, solving


def _show_findings(findings: Findings, history: str | None) -> None:
    bound, baseline = findings.upper_bound, findings.baseline
    assert baseline
    rows = [
        (name, money(revenue), gain(revenue, baseline.revenue), of_bound(revenue, bound))
        for name, revenue in [("upper bound", bound), *findings.rows()]
    ]
    show_table(("policy", "revenue", f"over {baseline.name}", "of the bound"), rows)
    if findings.hindsight is None:
        show("The log is too large to solve offline, so the bound is the sum of the budgets.")
    revenues = dict(findings.rows())
    if history is None and revenues[HISTORY_POLICY] == revenues["balance"]:
        show(f"With no history, {HISTORY_POLICY} is balance; give an earlier period with --history.")


@click.command(short_help="Show what each policy would have earned.")
@log_options
@policy_options(click.option, choose=False)
@report_option
def compare(
    logs: tuple[str, ...], buyers: str | None, as_json: bool, report: str | None, **options: Any
) -> None:
    """Price the logs under every policy and offline, against the most that any prices could earn.

    Sales are assumed, and a log's purchases are left out.
    """
    sources, tick, seed, history = sources_of(logs, buyers), *map(options.pop, ("tick", "seed", "history"))
    refuse_to_overwrite(report, [*(source.path for source in sources), history])
    if report:
        check_installed()
    past = history_of(history, options["encoding"], options["decimal"])
    tracks = [
        Track(
            name, LocalPricer(sources, policy=name, tick=tick, seed=seed, history=past, engine=AssumingEngine)
        )
        for name in POLICY_NAMES
    ]
    comparison = Comparison(tracks, tick)
    summary = follow(Run(sources, comparison, **options))
    with solving():
        findings = comparison.findings()
    left_out = payments_left_out(summary)
    try:
        if report:
            write_report(report, findings, [source.name for source in sources], summary)
    finally:
        if as_json:
            result = {
                "datasets": summary.datasets,
                "rejected": summary.rejected,
                "left_out": left_out,
                "upper_bound": findings.upper_bound,
            }
            policies = {track.name: {"revenue": track.revenue} for track in tracks}
            show_json(result | {"offline": {"revenue": findings.hindsight}, "policies": policies})
        else:
            _show_findings(findings, history)
    if summary.rejected:
        raise click.exceptions.Exit(1)
