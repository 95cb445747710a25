"""The report's pictures, as SVG. No label of the user's reaches them, so none can be read as markup."""

import io
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from scipy.special import betaincinv

from misspa_dask._kinds.number import Validation
from misspa_dask._report.detection import CurveCheck
from misspa_dask._report.drawn import DrawnFeature
from misspa_dask._report.evidence import EDGES, coverage_by_size, covered

_BLUE, _ORANGE, _GREY = "#1f5fa8", "#d9741a", "#7a828c"
_MOST_POINTS, _MOST_BARS = 3000, 20
_STYLE = {
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _GREY,
    "legend.frameon": False,
    "legend.fontsize": 8,
}


def svg(name: str, draw: Callable[..., None], *data: Any, wide: bool = False) -> str:
    """Draw with neither pyplot nor the user's settings. `name` keeps the page's ids apart."""
    with matplotlib.style.context(["default", {**_STYLE, "svg.hashsalt": name}]):
        figure = Figure((10.5, 2.1) if wide else (3.4, 2.4), layout="constrained")
        draw(figure.subplots(), *data)
        text = io.StringIO()
        figure.savefig(
            text, format="svg", dpi=150, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    markup = text.getvalue()
    return re.sub(r'<g id="[^"]*"', "<g", markup[markup.index("<svg") :])


def note(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", color=_GREY, transform=axes.transAxes)
    axes.set_axis_off()


def missingness(axes: Axes, shares: np.ndarray, shape: tuple[int, int]) -> None:
    extent = (0.5, shape[1] + 0.5, shape[0] + 0.5, 0.5)
    image = axes.imshow(
        shares, "Blues", vmin=0, vmax=shares.max() or 1, aspect="auto", interpolation="none", extent=extent
    )
    axes.figure.colorbar(image, format=PercentFormatter(1), label="missing", pad=0.01)
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
        axis.set_major_formatter("{x:,.0f}")
    axes.set(xlabel="feature", ylabel="sample")


def by_level(axes: Axes, shares: np.ndarray) -> None:
    if not shares.any():
        return note(axes, "No observed feature has a gap.")
    axes.bar((np.arange(shares.size) + 0.5) / shares.size, shares, 0.85 / shares.size, color=_BLUE)
    axes.set_xticks([0.08, 0.92], ["lowest", "highest"])
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="features, by their observed mean", ylabel="missing")


def detection_curve(axes: Axes, check: CurveCheck) -> None:
    axes.plot(*check.observed, "o", color=_BLUE, markersize=3, label="observed")
    limits = axes.get_xlim()
    axes.plot(*check.fitted, color=_ORANGE, label="fitted")
    axes.legend()
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel=check.label, ylabel="missing", xlim=limits)


def held_out(axes: Axes, cells: Validation) -> None:
    if not cells.truth.size:
        return note(axes, "Too few cells to hold any out.")
    shown = slice(None, None, -(-cells.truth.size // _MOST_POINTS))
    truth, prediction = cells.truth[shown], cells.prediction[shown]
    opacity = float(np.clip(600 / truth.size, 0.25, 0.9))
    axes.scatter(truth, prediction, 5, _BLUE, alpha=opacity, linewidths=0, rasterized=True)
    axes.axline((0, 0), slope=1, color=_GREY, linewidth=0.8)
    axes.set(xlabel="held-out value (SD)", ylabel="imputed value (SD)")


def distributions(axes: Axes, observed: np.ndarray, imputed: np.ndarray) -> None:
    if not observed.any():
        return note(axes, "No feature varies.")
    width = EDGES[1] - EDGES[0]
    axes.stairs(observed / observed.sum() / width, EDGES, fill=True, color=_BLUE, alpha=0.3, label="observed")
    if imputed.any():
        axes.stairs(imputed / imputed.sum() / width, EDGES, color=_ORANGE, linewidth=1.5, label="imputed")
    axes.legend()
    axes.set(xlabel="distance from the feature's mean (SD)", ylabel="density")


def coverage(axes: Axes, cells: Validation) -> None:
    if not cells.truth.size:
        return note(axes, "Too few cells to hold any out.")
    levels = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
    axes.plot([0, 1], [0, 1], color=_GREY, linewidth=0.8)
    axes.plot(levels, [covered(cells, level).mean() for level in levels], "o-", color=_BLUE, markersize=3)
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="nominal level", ylabel="held-out cells covered")


def coverage_by_fill(axes: Axes, cells: Validation) -> None:
    inside, counts = coverage_by_size(cells, 0.9)
    if not counts.all():
        return note(axes, "Too few cells to hold any out.")
    fifths = np.arange(counts.size)
    # Jeffreys's interval for a share
    low, high = (betaincinv(inside + 0.5, counts - inside + 0.5, tail) for tail in (0.025, 0.975))
    axes.axhline(0.9, color=_GREY, linewidth=0.8)
    axes.vlines(fifths, low, high, color=_BLUE, alpha=0.4, linewidth=3)
    axes.plot(fifths, inside / counts, "o-", color=_BLUE, markersize=3)
    axes.set_xticks(fifths, ["lowest", "", "middle", "", "highest"])
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlabel="fifths of the fills", ylabel="covered at 90%", ylim=(min(low.min(), 0.7), 1.005))


def draws(axes: Axes, feature: DrawnFeature) -> None:
    """Shares by value where there are few values, and else by bin. The outer bins take all beyond them."""
    samples = [np.asarray(values, float) for values in (feature.observed, feature.drawn)]
    if (distinct := np.unique(np.concatenate(samples))).size <= _MOST_BARS or feature.levels:
        samples = [np.searchsorted(distinct, values) for values in samples]
        edges = np.arange(distinct.size + 1) - 0.5
        shown = np.arange(distinct.size)[:: -(-distinct.size // 7)]
        axes.set_xticks(shown, [f"{value + bool(feature.levels):.4g}" for value in distinct[shown]])
    else:
        ends = np.array([np.quantile(values, [0.005, 0.5, 0.995]) for values in samples])
        low, middle, high = ends[:, 0].min(), ends[0, 1], ends[:, 2].max()
        low, high = (low, high) if low < high else distinct[[0, -1]]
        bins = int(np.clip(2 * min(map(len, samples)) ** (1 / 3), 8, 30))
        if low > 0 and high > 30 * low and high - middle > 3 * (middle - low):
            edges = np.geomspace(low, high, bins + 1)
            axes.set_xscale("log")
        elif (distinct % 1).any():
            edges = np.linspace(low, high, bins + 1)
        else:  # Each bin must hold equally many whole numbers.
            step = np.ceil((high - low) / bins)
            edges = np.arange(np.floor(low), high + step + 1, step) - 0.5
    observed, drawn = (np.histogram(v.clip(edges[0], edges[-1]), edges)[0] / v.size for v in samples)
    axes.stairs(observed, edges, fill=True, color=_BLUE, alpha=0.3, label="observed")
    axes.stairs(drawn, edges, color=_ORANGE, linewidth=1.5, label="drawn")
    axes.set_ylim(0, 1.15 * max(observed.max(), drawn.max()))
    axes.legend(ncols=2, loc="upper right", borderaxespad=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="level" if feature.levels else "value", ylabel="share")


def convergence(axes: Axes, histories: Sequence[Mapping[str, Any]]) -> None:
    runs = [np.array(history["changes"], float) for history in histories]
    if not any((run > 0).any() for run in runs):
        return note(axes, "No cycle changed the fit, or none was recorded.")
    for run in runs:
        cycles = np.flatnonzero(run > 0)
        cycles = cycles[:: max(cycles.size // 200, 1)]
        axes.semilogy(cycles + 1, run[cycles], "o-", color=_BLUE, markersize=3)
    if histories[0]["tol"]:
        axes.axhline(histories[0]["tol"], color=_GREY, linewidth=0.8, linestyle="--", label="tolerance")
        axes.legend()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="cycle", ylabel="change")


def penalty_path(axes: Axes, summaries: Sequence[Mapping[str, Any]]) -> None:
    lines = {}
    for summary in summaries:
        for model, trials in summary["trials"].items():
            for setting, colour in ("penalty", _ORANGE), ("ridge", _BLUE):
                if any(set(trial) != {setting, "error"} or not trial[setting] for trial in trials):
                    continue
                path = dict(sorted((trial[setting], trial["error"]) for trial in trials))
                (lines[f"{model} {setting}"],) = axes.semilogx(
                    list(path), list(path.values()), "o-", color=colour, markersize=3
                )
                if (chosen := summary["choices"].get(model, {}).get(setting)) in path:
                    axes.plot(chosen, path[chosen], "o", color=colour, markersize=9, fillstyle="none")
    if not lines:
        return note(axes, "No penalty was tuned.")
    axes.legend(list(lines.values()), list(lines))
    axes.tick_params(which="minor", labelbottom=False)
    low, high = np.log10(axes.get_xlim())
    axes.set(
        xlabel="penalty or ridge", ylabel="held-out NRMSE", xlim=(10 ** np.floor(low), 10 ** np.ceil(high))
    )
