"""The report as one HTML page that loads nothing and runs nothing."""

import html
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from misspa_dask._data.document import Document, LabelledMatrix
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._estimators.summary import setting_names
from misspa_dask._execution.fit import Fit
from misspa_dask._execution.source import Cells
from misspa_dask._report import evidence, figures
from misspa_dask._report.detection import curve_check
from misspa_dask._report.drawn import DrawnFeature, drawn_features
from misspa_dask._version import __version__

# Each list is cut off, and says so, to keep the page's size bounded.
_MOST_MATRICES, _MOST_CURVES, _MOST_ROWS, _MOST_WARNINGS = 8, 8, 15, 200
_LONGEST_LABEL, _LONGEST_TEXT, _LONGEST_WARNING = 60, 120, 2000

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 1080px;
  margin: 24px auto; padding: 0 20px; overflow-wrap: anywhere }
h1 { font-size: 24px; margin: 0 } h2 { font-size: 19px; margin: 24px 0 4px }
h3 { font-size: 15px; margin: 18px 0 2px } h4 { font-size: 14px; margin: 10px 0 0 }
p { margin: 2px 0 8px } .aside, figcaption, dt { color: #566070; font-size: 13px }
dl { display: flex; flex-wrap: wrap; gap: 10px; margin: 14px 0 0 }
dl div { flex: 1 0 auto; background: #f1f4f8; border-radius: 6px; padding: 8px 14px }
dd { margin: 0; font-size: 20px; font-weight: 600 }
ul { background: #fdf3e7; border-left: 4px solid #d9741a; margin: 6px 0; padding: 8px 14px 8px 30px }
figure { margin: 0 } svg { width: 100%; height: auto; display: block }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(290px, 1fr)); gap: 0 22px }
table { border-collapse: collapse; width: 100%; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: 3px 10px; border-bottom: 1px solid #e1e6ec; text-align: right; overflow-wrap: normal }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere }
"""


@dataclass(frozen=True)
class Subject:
    """A matrix as its codebook reads it, the estimator that was fitted to it, and the result."""

    matrix: LabelledMatrix
    imputer: BaseImputer
    filled: Cells
    drawn: Sequence[DrawnFeature]


def subjects_of(
    imputer: BaseImputer, document: Document, filled: Sequence[Cells], groups: Any
) -> list[Subject]:
    parts = zip(document.matrices, filled, drawn_features(imputer, document, groups), strict=True)
    subjects = []
    for matrix, cells, drawn in parts:
        own = imputer._of_variable(matrix.name)
        subjects.append(Subject(own._ruled(matrix).seen(deduces=False), own, cells, drawn))
    return subjects


def render(title: str, subjects: Sequence[Subject], warnings: Sequence[str] = ()) -> str:
    """`warnings` are those of the whole run; the fits' own are added where they are not among them."""
    texts = list(dict.fromkeys(warnings))
    for subject in subjects:
        for text in subject.imputer.summary_["warnings"]:
            if not any(given.endswith(text) for given in warnings):
                texts.append(f"In {subject.matrix.name}: {text}" if len(subjects) > 1 else text)
    body = [f"<h1>{_text(title)}</h1>", f'<p class="aside">Imputation report, misspa {__version__}</p>']
    if texts:
        items = "".join(f"<li>{_text(text, _LONGEST_WARNING)}</li>" for text in texts[:_MOST_WARNINGS])
        body += ["<h3>Warnings</h3>", f"<ul>{items}</ul>", _more(len(texts), _MOST_WARNINGS, "warnings")]
    for number, subject in enumerate(subjects[:_MOST_MATRICES]):
        if len(subjects) > 1:
            body.append(f"<h2>{_text(subject.matrix.name)}</h2>")
        body += _section(subject, number)
    body.append(_more(len(subjects), _MOST_MATRICES, "variables"))
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{_text(title)}</title><style>{_STYLE}</style>"
    )
    return "\n".join(
        ["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *body, "</body></html>\n"]
    )


def _section(subject: Subject, number: int) -> Iterator[str]:
    matrix, imputer = subject.matrix, subject.imputer
    leaves = list(imputer._leaves())
    fits, summaries = [leaf._fit for leaf in leaves], [leaf.summary_ for leaf in leaves[:_MOST_CURVES]]
    features = evidence.FeatureStatistics.of(fits)
    cells = evidence.held_out(fits)
    scale = " or ".join(fits[0].description.scaled)
    n, p = matrix.values.shape
    facts = {
        "samples × features": f"{n:,} × {p:,}",
        "missing": f"{100 * features.missing.mean():.3g}%",
        "method": type(imputer).__name__,
        "gaps taken as": imputer.summary_["mechanism"]["found"],
        "held-out NRMSE": _number(imputer.held_out_error_, ".3f"),
        "NRMSE of the mean": _number(imputer.mean_fill_error_, ".3f"),
    }
    windows = [leaf.summary_["windows"] for leaf in leaves]
    ranges = [found["held_out_error"] for found in windows if found["count"] > 1 and found["held_out_error"]]
    if ranges:
        count = sum(found["count"] for found in windows)
        facts[f"held-out NRMSE in {count:,} windows"] = f"{np.min(ranges):.3f} to {np.max(ranges):.3f}"
    tiles = (f"<div><dt>{name}</dt><dd>{_text(fact)}</dd></div>" for name, fact in facts.items())
    yield f"<dl>{''.join(tiles)}</dl>"

    def figure(title: str, caption: str, *drawing: Any, wide: bool = False) -> str:
        picture = figures.svg(f"{number} {title}", *drawing, wide=wide)
        return f"<figure><h3>{title}</h3>{picture}<figcaption>{caption}</figcaption></figure>"

    shares = evidence.missingness_map(matrix.values)
    caption = (
        ""
        if shares.shape == (n, p)
        else "Each rectangle is the share of gaps among the cells that it covers."
    )
    yield figure("Map of missingness", caption, figures.missingness, shares, (n, p), wide=True)
    yield '<div class="figures">'
    on_scale = f" on the {scale} scale" if scale else ""
    caption = (
        f"Observed cells that were hidden from the fit, in their feature's standard deviations{on_scale}."
    )
    yield figure("Held-out against imputed", caption, figures.held_out, cells)
    counts = evidence.distributions(matrix.values, subject.filled, features, fits[0].description)
    caption = f"From {counts[1].sum():,} filled cells. Fills are expected values, so they spread less."
    yield figure("Observed and imputed values", caption, figures.distributions, *counts)
    caption = "The intervals were fitted to these cells, so this checks their shape, and not new samples."
    yield figure("Interval coverage", caption, figures.coverage, cells)
    caption = (
        "Intervals should hold for high fills as for low ones. The bars show what chance allows, at 95%."
    )
    yield figure("Coverage by the size of the fill", caption, figures.coverage_by_fill, cells)
    censored = next((fit for fit in fits if fit.description.censored.any()), None)
    caption = 'Gaps were taken as random. If they fall from left to right, try mechanism="censored".'
    if censored is not None:
        caption = (
            "Held-out cells were all observed, so their error cannot check how far a limit moves the fills."
        )
    if check := censored and curve_check(censored):
        yield figure("Detection curve", caption, figures.detection_curve, check)
    else:
        yield figure("Gaps by intensity", caption, figures.by_level, features.missing_by_level())
    groups = f" One line for each of {len(summaries)} groups, of {len(leaves):,}." * (len(leaves) > 1)
    histories = [summary["convergence"] for summary in summaries]
    yield figure("Convergence", f"The fit stops below the tolerance.{groups}", figures.convergence, histories)
    yield figure("Penalty path", f"A ring marks the choice.{groups}", figures.penalty_path, summaries)
    yield "</div>"

    yield from _draws(subject.drawn, number)
    yield from _wrong_calls(imputer.summary_.get("calls"))
    yield from _wrong_levels(imputer.summary_, fits)
    worst = evidence.least_reliable(fits, _MOST_ROWS)
    yield "<h3>Least reliable features</h3>"
    yield (
        '<p class="aside">The error share is the part of a feature\'s variance that the errors of its fills '
        "are expected to make up: its share of gaps times their squared error.</p>"
    )
    labels = [f"column {j}" for j in worst.index] if matrix.features is None else matrix.features[worst.index]
    rows = [
        (label, f"{row.share:.1%}", f"{row.gaps:.1%}", _number(row.error, ".2f"), f"{row.cells:,.0f}")
        for label, row in zip(labels, worst.itertuples(), strict=True)
    ]
    heads = "feature", "error share", "gaps", "held-out error (SD)", "held-out cells"
    yield _table(heads, rows) if rows else "<p>No fill is in doubt.</p>"
    yield from _choices(imputer, summaries[0])


def _draws(features: Sequence[DrawnFeature], number: int) -> Iterator[str]:
    if not features:
        return
    yield "<h3>Draws of the features with most gaps</h3>"
    yield (
        '<p class="aside">Draws should be values that the feature could have. They may rightly lie higher or '
        "lower than the observed ones, where the samples with gaps differ from the others, or gaps lie "
        'beyond a limit.</p><div class="figures">'
    )
    for place, feature in enumerate(features):
        key = ", ".join(f"{code}\N{NO-BREAK SPACE}{label}" for code, label in enumerate(feature.levels, 1))
        title, caption = _text(feature.label, _LONGEST_LABEL), f"{feature.missing:.1%} missing. {key}"
        picture = figures.svg(f"{number} draws {place}", figures.draws, feature)
        yield f"<figure><h4>{title}</h4>{picture}<figcaption>{_text(caption, 300)}</figcaption></figure>"
    yield "</div>"


def _wrong_calls(calls: dict[str, Any] | None) -> Iterator[str]:
    if calls is None:
        return
    parts = {f"{own['from']:.1%} to {own['to']:.1%}": own for own in calls["by_minor_allele_frequency"]}
    rows = (
        (name, f"{own['held_out_calls']:,}", f"{own['wrong']:.2%}", f"{own['wrong_by_frequency_alone']:.2%}")
        for name, own in {**parts, "all": calls}.items()
    )
    yield "<h3>Wrong calls</h3>"
    yield _table(
        ("minor allele frequency", "held-out calls", "wrong", "wrong by the commonest genotype"), rows
    )


def _wrong_levels(summary: dict[str, Any], fits: Sequence[Fit]) -> Iterator[str]:
    if summary.get("wrong_levels") is None:
        return
    yield "<h3>Categories</h3>"
    yield (
        f'<p class="aside">Of the held-out levels, {summary["wrong_levels"]:.1%} were filled wrongly. The '
        f"commonest level would be wrong for {summary['commonest_level_wrong']:.1%}.</p>"
    )
    scored = [(name, one) for name, one in summary["categories"].items() if one["held_out_cells"]]
    scored.sort(key=lambda pair: -pair[1]["wrong_levels"])
    rows = (
        (
            name,
            len(one["levels"]),
            f"{one['wrong_levels']:.1%}",
            f"{one['commonest_level_wrong']:.1%}",
            f"{one['held_out_cells']:,}",
        )
        for name, one in scored[:_MOST_ROWS]
    )
    heads = "category", "levels", "wrong levels", "commonest level wrong", "held-out cells"
    yield _table(heads, rows) + _more(len(scored), _MOST_ROWS, "categories")
    bins = np.sum([one.levels.reliability for fit in fits for one in fit.tunings if one.levels], axis=0)
    shares = (
        (f"{stated / weight:.0%}", f"{right / weight:.0%}", f"{weight / bins[:, 0].sum():.0%}")
        for weight, stated, right in bins
        if weight > bins[:, 0].sum() / 100
    )
    yield _table(("stated probability of the filled level", "right", "share of the held-out cells"), shares)


def _choices(imputer: BaseImputer, first: dict[str, Any]) -> Iterator[str]:
    groups = list(getattr(imputer, "estimators_", {}).items())
    yield f"<h3>{'Groups' if groups else 'Models'}</h3>"
    if groups:
        rows = (
            (label, f"{own._fit.survey.rows:,}", _number(own.held_out_error_, ".3f"))
            for label, own in groups[:_MOST_ROWS]
        )
        yield _table(("group", "samples", "held-out NRMSE"), rows) + _more(len(groups), _MOST_ROWS, "groups")
    else:
        models = (
            (model.replace("_", " "), _with_range(chosen, "weight", ".2f"), _settings(chosen))
            for model, chosen in first["choices"].items()
        )
        yield _table(("model", "weight", "settings"), models)
    settings = ", ".join(f"{name}={_text(repr(value))}" for name, value in first["settings"].items())
    yield f'<h3>Options</h3><p class="aside">{settings}</p>'


def _with_range(chosen: dict[str, float], name: str, form: str) -> str:
    low, high = chosen.get(f"{name}_min"), chosen.get(f"{name}_max")
    return f"{chosen[name]:{form}}" + ("" if low == high else f" ({low:{form}} to {high:{form}})")


def _settings(chosen: dict[str, float]) -> str:
    return ", ".join(f"{name} {_with_range(chosen, name, '.3g')}" for name in setting_names(chosen))


def _table(heads: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = ["".join(f"<th>{head}</th>" for head in heads)]
    for label, *cells in rows:
        lines.append(
            f"<td>{_text(label, _LONGEST_LABEL)}</td>" + "".join(f"<td>{_text(c)}</td>" for c in cells)
        )
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


def _more(count: int, shown: int, what: str) -> str:
    return f'<p class="aside">The first {shown} of {count:,} {what} are shown.</p>' * (count > shown)


def _number(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else "–"


def _text(value: Any, longest: int = _LONGEST_TEXT) -> str:
    text = str(value)
    if len(text) > longest:  # Paths, which some files have for names, differ at their ends.
        text = f"{text[: longest // 2]}…{text[-longest // 2 :]}"
    return html.escape(text)
