"""The report's charts, as SVG. No text of the user's goes into them."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter, PercentFormatter

from datapricer.events import POLICY_NAMES

from .comparison import Findings
from .tracking import Point, Track

# Okabe and Ito's palette, which the colour-blind can tell apart.
_PALETTE = "#0072b2", "#cc79a7", "#e69f00", "#009e73", "#777777", "#d55e00", "#56b4e9"
COLOURS = dict(zip(POLICY_NAMES, _PALETTE, strict=False))

_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "datapricer",
    "font.family": "sans-serif",
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
}


def colour_of(name: str) -> str:
    return COLOURS.get(name, "#333333")


def _short(number: float, _: object = None) -> str:
    for size, letter in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if abs(number) >= size:
            return f"{number / size:.4g}{letter}"
    return f"{number:.4g}"


def _panels(*titles: str) -> tuple[Figure, list[Any]]:
    figure = Figure((9, 3.3), layout="constrained")
    panels = list(figure.subplots(1, len(titles), squeeze=False)[0])
    for panel, title in zip(panels, titles, strict=True):
        panel.set(title=title, xlabel="datasets priced", axisbelow=True)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        panel.xaxis.set_major_formatter(FuncFormatter(_short))
        panel.yaxis.set_major_formatter(FuncFormatter(_short))
    return figure, panels


def _svg(figure: Figure) -> str:
    out = io.StringIO()
    figure.savefig(out, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return out.getvalue()[out.getvalue().index("<svg") :]


def _lines(panel: Any, tracks: list[Track], height: Callable[[Point], float]) -> None:
    for track in tracks:
        places = [point.datasets for point in track.points]
        panel.plot(
            places,
            list(map(height, track.points)),
            color=colour_of(track.name),
            label=track.name,
            linewidth=1.6,
        )


def _revenue(findings: Findings) -> Figure:
    baseline = findings.baseline
    figure, panels = _panels("Revenue so far", *([f"Lead over {baseline.name}"] if baseline else []))
    best, dashed = findings.tracks[0], {"color": "black", "linestyle": "--", "linewidth": 1}
    if best.reported and best.expected:
        places, *_, predicted = np.array(best.points).T
        panels[0].plot(places, predicted, label="expected", **dashed)
    elif not best.reported and findings.is_bounded:
        panels[0].axhline(float(findings.upper_bound), label="upper bound", **dashed)
    _lines(panels[0], findings.tracks, lambda point: point.revenue)
    if best.reported:
        panels[0].lines[-1].set_label("earned")
    panels[0].set_ylim(bottom=0)
    panels[0].legend(loc="lower right")
    if baseline:
        places, revenues, *_ = np.array(baseline.points).T
        _lines(
            panels[1],
            findings.tracks,
            lambda point: point.revenue - np.interp(point.datasets, places, revenues),
        )
    return figure


def _claims(tracks: list[Track], informed: Track) -> Figure:
    figure, (earned, claimed) = _panels("Really earned so far", "Claimed (outline) against earned")
    places, revenues, *_ = np.array(informed.points).T
    earned.plot(places, revenues, label=informed.name, color="black", linestyle="--", linewidth=1)
    _lines(earned, tracks, lambda point: point.revenue)
    earned.set_ylim(bottom=0)
    earned.legend(loc="lower right", fontsize=9)
    rows, colours = range(len(tracks)), [colour_of(track.name) for track in tracks]
    claimed.barh(rows, [float(track.revenue) for track in tracks], 0.45, color=colours)
    claimed.barh(rows, [float(track.expected) for track in tracks], 0.75, fill=False, edgecolor="black")
    claimed.set_yticks(rows, [track.name for track in tracks])
    claimed.set(xlabel="revenue", ylim=(len(tracks) - 0.4, -0.6))
    claimed.xaxis.set_major_locator(MaxNLocator(6))
    claimed.grid(False, axis="y")
    return figure


def _budgets(findings: Findings) -> Figure:
    figure, (left, broke) = _panels("Budget left to spend", "Buyers with nothing left")
    _lines(left, findings.tracks, lambda point: point.residual)
    _lines(broke, findings.tracks, lambda point: point.out_of_budget)
    left.set_ylim(bottom=0)
    broke.set_ylim(-0.02, 1.02)
    broke.yaxis.set_major_formatter(PercentFormatter(1))
    broke.legend(loc="upper left")
    return figure


def _prices(findings: Findings) -> Figure:
    track = findings.tracks[0]
    figure, [panel] = _panels("Posted price")
    if track.prices:
        places, prices = np.array(sorted(track.prices)).T
        panel.plot(
            places,
            prices,
            ".",
            color=colour_of(track.name),
            alpha=0.35 if len(prices) > 100 else 1,
            markersize=5,
        )
        if len(prices) > 100:
            middles = [
                [np.median(part) for part in np.array_split(column, 20)] for column in (places, prices)
            ]
            panel.plot(*middles, color="black", linewidth=1.5, label="median")
            panel.legend(loc="upper right")
        if prices.max() > 50 * prices.min():
            panel.set_yscale("log")
            panel.yaxis.set_major_formatter(FuncFormatter(_short))
            panel.yaxis.set_minor_formatter(NullFormatter())
    return figure


def draw(findings: Findings) -> dict[str, str]:
    with matplotlib.rc_context(_STYLE):
        return {
            "revenue": _svg(
                _claims(findings.tracks, findings.informed) if findings.informed else _revenue(findings)
            ),
            "budgets": _svg(_budgets(findings)),
            "prices": _svg(_prices(findings)),
        }
