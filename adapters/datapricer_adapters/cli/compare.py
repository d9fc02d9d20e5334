"""`datapricer compare`."""

from collections.abc import Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import click

from datapricer.events import (
    DEFAULT_POLICY,
    MAX_UNCERTAINTY,
    POLICIES,
    POLICY_NAMES,
    history_takers,
    learners,
    listing_pricers,
)

from ..logs.endings import check_report_name
from ..logs.output import refuse_to_overwrite
from ..replaying.hindsight import Recorder
from ..replaying.pricers import LocalPricer, history_of
from ..replaying.run import Run
from ..reports.comparison import Comparison, Findings
from ..reports.page import check_installed, write_report
from ..reports.tracking import Track
from ..text import gain, of_bound, plural, share
from .printing import say, show, show_beliefs, show_json, show_table
from .reading import (
    follow,
    log_options,
    note_left_out,
    policy_options,
    pop_reader,
    report_option,
    solving,
)

if TYPE_CHECKING:
    from datapricer.trials import Truth


def _amounts(amounts: Sequence[Decimal]) -> list[str]:
    """All with as many decimals. Only --json has every digit of large ones."""
    exact = max(len(f"{amount:f}".partition(".")[2]) for amount in amounts)
    return [f"{amount:,.{2 if max(amounts) >= 100 else max(exact, 2)}f}" for amount in amounts]


def _show_findings(findings: Findings, history: str | None) -> None:
    bound, baseline = findings.upper_bound, findings.baseline
    assert baseline
    names, revenues = zip(("upper bound", bound), *findings.rows(), strict=True)
    rows = [
        (name, amount, gain(revenue, baseline.revenue), of_bound(revenue, bound))
        for name, revenue, amount in zip(names, revenues, _amounts(revenues), strict=True)
    ]
    show_table(("policy", "revenue", f"over {baseline.name}", "of the bound"), rows)
    if not findings.is_bounded:
        show("The log is too large to solve offline, and some budgets are unlimited: that is no true bound.")
    elif findings.hindsight is None:
        show("The log is too large to solve offline, so the bound is the sum of the budgets.")
    by_name = dict(findings.rows())
    for name in history_takers() if history is None else ():
        equal = POLICIES[name].without_history
        if equal and by_name[name] == by_name[equal]:
            show(f"With no history, {name} is {equal}; give an earlier period with --history.")
    show(f"Where there are values, {listing_pricers()[0]} is {DEFAULT_POLICY}; it differs only on listings.")
    show(f"Here the values are exact, which {learners()[0]} does not assume; try --noise 0.1.")


def _show_trial(tracks: list[Track], informed: Track) -> None:
    earned = _amounts([track.revenue for track in (informed, *tracks)])
    expected = _amounts([informed.revenue, *(track.expected for track in tracks)])
    rows = [
        (track.name, *amounts, share(track.revenue, informed.revenue))
        for track, *amounts in zip((informed, *tracks), earned, expected, strict=True)
    ]
    show_table(("policy", "really earned", "claimed", "kept"), rows)
    show_beliefs(
        [
            market
            for track in tracks
            for market in track.markets.values()
            if market.beliefs and market.beliefs.datasets
        ]
    )


def _as_json(findings: Findings) -> dict[str, object]:
    informed, tracks = (
        findings.informed,
        sorted(findings.tracks, key=lambda t: list(POLICY_NAMES).index(t.name)),
    )
    policies = {
        track.name: {"revenue": track.revenue} | ({"expected_revenue": track.expected} if informed else {})
        for track in tracks
    }
    return {
        "upper_bound": findings.upper_bound,
        "offline": {"revenue": findings.hindsight},
        **({"informed": {"revenue": informed.revenue}} if informed else {}),
        "policies": policies,
    }


def _note_mismatches(truth: "Truth", path: str, datasets: int) -> None:
    if truth.lacking and len(truth.lacking) >= datasets:
        raise ValueError(f"{path}: has none of the log's datasets; they are matched by market and id")
    if truth.lacking:
        lacking = f"{plural(len(truth.lacking), 'dataset')} of the log, such as {min(truth.lacking)[1]!r}"
        say(f"note: {path} lacks {lacking}; nobody buys those")
    if truth.strangers:
        strangers = f"{plural(len(truth.strangers), 'buyer')}, such as {min(truth.strangers)[1]!r}"
        say(f"note: {path} has values for {strangers}, whom the log had not registered; they buy nothing")


@click.command(short_help="Show what each policy would have earned.")
@log_options
@policy_options(click.option, choose=False)
@click.option("--truth", metavar="LOG", help="Buyers act on this log's values, and the others are estimates.")
@click.option("--noise", type=float, metavar="S", help="Tell policies values that are off by S, such as 0.2.")
@report_option
def compare(
    logs: tuple[str, ...], buyers: str | None, as_json: bool, report: str | None, **options: Any
) -> None:
    """Price the logs under every policy and offline, against the most that any prices could earn.

    Every willing buyer buys, and a log's purchases, listings, views, reprices and delistings are left out.
    With --truth or --noise, it shows what errors in the values would cost. --seed also draws the noise.
    """
    from datapricer.trials import Trial, Truth  # it loads the compiled code

    tick, seed, history, true_log, noise = map(options.pop, ("tick", "seed", "history", "truth", "noise"))
    if noise is not None and true_log is not None:
        raise click.UsageError("give --truth or --noise, not both")
    if noise is not None and not 0 <= noise <= MAX_UNCERTAINTY:
        raise click.UsageError(f"--noise must be from 0 to {MAX_UNCERTAINTY}, such as 0.2 for 20%")
    if true_log == "-" and "-" in (*logs, buyers):
        raise click.UsageError("standard input can be read only once")
    reader = pop_reader(options)
    sources, past = reader.add(*logs, buyers=buyers), history_of(reader, history)
    true_sources = [] if true_log is None else reader.add(true_log)
    refuse_to_overwrite(report, reader.paths)
    if report:
        check_report_name(report)
        check_installed()
    truth, refused = None if true_log is None else Truth(), 0
    if truth:
        refused = follow(Run(reader, true_sources, Recorder(truth))).rejected
    trial = Trial(truth, noise, seed or 0)

    def track(name: str, policy: str, engine: Any) -> Track:
        return Track(
            name, LocalPricer(sources, policy=policy, tick=tick, seed=seed, history=past, engine=engine)
        )

    informed = None
    if truth or noise is not None:
        informed = track(f"{DEFAULT_POLICY}, told the truth", DEFAULT_POLICY, trial.informed_engine)
    tracks = [track(name, name, trial.engine) for name in POLICY_NAMES]
    comparison = Comparison(tracks, trial.recording(tick), informed)
    summary = follow(Run(reader, sources, comparison))
    if truth:
        _note_mismatches(truth, true_log, summary.datasets)
    with solving():
        findings = comparison.findings()
    counts = {
        "datasets": summary.datasets,
        "rejected": summary.rejected + refused,
        "left_out": note_left_out(summary),
    }
    try:
        if report:
            write_report(report, findings, [source.name for source in sources], summary)
    finally:
        if as_json:
            show_json(counts | _as_json(findings))
        elif informed:
            _show_trial(findings.tracks, informed)
        else:
            _show_findings(findings, history)
    if counts["rejected"]:
        raise click.exceptions.Exit(1)
