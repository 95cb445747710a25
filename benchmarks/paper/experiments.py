"""Which methods run on which cases, and how often."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.paper import methods
from benchmarks.paper.cases import HIGH, LOW, REAL, Case, table

PAPER_METHODS = ("KnnImpute", "SoftImpute", "MissGLasso", "MissPALasso")
REAL_GAPS = {
    source: [Case(source, 100, percent, real_gaps=True) for percent in range(2, 17, 2)]
    for source in ("lymphoma", "yeast")
}
TIMING = {source: [Case(source, p, 10) for p in (10, 30, 100, 200, 500)] for source in ("model 4", "colon")}


@dataclass(frozen=True)
class Experiment:
    part: str
    case: Case
    method: str
    runs: int
    measure: Callable[[Case, str, Path, int], dict[str, Any]] = methods.score

    @property
    def key(self) -> tuple[str, str, str]:
        return self.part, self.case.name, self.method


def experiments() -> Iterator[Experiment]:
    """The paper makes 50 runs of everything. Here slow methods get fewer, and the slowest wait for --runs."""
    small = {"KnnImpute": 50, "SoftImpute": 50, "MissGLasso": 10, "MissPALasso": 50, "default": 3}
    large = {"KnnImpute": 20, "SoftImpute": 20, "default": 1}
    for case in table(LOW):
        runs = small | {"true Σ": 50, "free energy": 3, "free energy, ridge": 3}
        yield from (Experiment("low", case, *pair) for pair in runs.items())
    for case in table(HIGH):
        runs = large | {
            "MissGLasso": int(case.percent == 10 and case.p < 1000),
            "MissPALasso": 2,
            "true Σ": 20,
        }
        yield from (Experiment("high", case, *pair) for pair in runs.items())
    for case in table(REAL):
        runs = (
            small
            if case.p < 100
            else large | {"MissPALasso": int(case == Case("yeast", 573, 5)), "screened": 1}
        )
        yield from (Experiment("real", case, *pair) for pair in runs.items())
    for cases in REAL_GAPS.values():
        for case in cases:
            yield from (Experiment("gaps", case, method, 3) for method in PAPER_METHODS)
            yield Experiment("gaps", case, "default", 1)
    for cases in TIMING.values():
        for case in cases:
            for method in ("MissGLasso", "MissPALasso"):
                yield Experiment("timing", case, method, int(case.p < 500), methods.time_path)
