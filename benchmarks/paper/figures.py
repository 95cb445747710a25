"""The paper's figures: real gaps, log-likelihood by cycle, and time against p."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.cases import most_variable, read, standardise
from benchmarks.paper.experiments import PAPER_METHODS, REAL_GAPS, TIMING
from benchmarks.paper.results import Results
from misspa_dask import MissPA, MisspaWarning
from misspa_dask._evaluation.simulation import covariance

_DPI = 80
_SCHEDULES = {"EM": {"n_waves": 1}, "MissPA": {"schedule": "patterns"}}
_CLOSE = 0.01


def _mean(results: Results, key: tuple[str, str, str], field: str = "nrmse") -> float:
    found = results.get(key, field)
    return found.mean() if found.size else np.nan


def real_gaps(results: Results, data: Path, path: Path) -> None:
    figure = Figure((10, 5.4), layout="constrained")
    for (counts, errors), (source, cases) in zip(figure.subplots(2, 2), REAL_GAPS.items(), strict=True):
        gaps = np.isnan(most_variable(data, source, cases[0].p, True)).sum(axis=0)
        counts.bar(np.arange(1, gaps.size + 1), gaps, color="grey")
        counts.set(title=f"{source}: its own gaps", xlabel="gene", ylabel="missing values")
        for method in (*PAPER_METHODS, "default"):
            means = [_mean(results, ("gaps", case.name, method)) for case in cases]
            errors.plot([case.percent for case in cases], means, "o-", markersize=3, label=method)
        errors.set(title=source, xlabel="further cells deleted (%)", ylabel="NRMSE")
    figure.legend(*errors.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=_DPI)


def timing(results: Results, path: Path) -> None:
    figure = Figure((10, 3), layout="constrained")
    for axes, (source, cases) in zip(figure.subplots(1, 2), TIMING.items(), strict=True):
        sizes, errors = [case.p for case in cases], axes.twinx()
        for method, marker in ("MissPALasso", "o"), ("MissGLasso", "^"):
            keys = [("timing", case.name, method) for case in cases]
            seconds = [_mean(results, key, "seconds") for key in keys]
            axes.plot(sizes, seconds, f"{marker}-", label=method)
            errors.plot(sizes, [_mean(results, key) for key in keys], f"{marker}:", fillstyle="none")
        axes.set(title=source, xlabel="p", ylabel="processor seconds (filled)")
        errors.set(ylabel="NRMSE (hollow)", ylim=(0, 1))
        axes.legend(frameon=False, loc="upper left")
    figure.savefig(path, dpi=_DPI)


def likelihood(data: Path, path: Path) -> list[str]:
    """Draw the curves, and return the cycles that each algorithm needs to come close to the maximum."""
    genes = read(data, "lymphoma")
    lymphoma = standardise(genes[:, np.argsort(-np.isnan(genes).sum(axis=0), kind="stable")[:10]])
    rng = np.random.default_rng(0)
    normal = rng.multivariate_normal(np.zeros(10), covariance(4, 10), len(genes), method="cholesky")
    sets = {
        "lymphoma": lymphoma,
        "normal": normal,
        "t, 1 d.f.": normal / abs(rng.normal(size=(len(genes), 1))),
    }
    figure, lines = Figure((10, 3), layout="constrained"), []
    for axes, (name, values) in zip(figure.subplots(1, 3), sets.items(), strict=True):
        values = np.where(np.isnan(lymphoma), np.nan, values)
        with warnings.catch_warnings(action="ignore", category=MisspaWarning):
            curves = {
                label: MissPA(assume_centered=True, max_iter=2000, tol=1e-6, **options)
                .fit(values)
                .log_likelihood_
                for label, options in _SCHEDULES.items()
            }
        needed = {label: int(np.argmax(curve >= curve[-1] - _CLOSE)) for label, curve in curves.items()}
        for label, curve in curves.items():
            shown = curve[1 : max(needed.values()) + 2]
            axes.semilogx(np.arange(1, shown.size + 1), shown, label=label)
            lines.append(f"{name}, {label}: {needed[label]} cycles to within {_CLOSE} of {curve[-1]:.2f}")
        axes.set(title=name, xlabel="cycle", ylabel="log-likelihood")
        axes.legend(frameon=False)
    figure.savefig(path, dpi=_DPI)
    return lines
