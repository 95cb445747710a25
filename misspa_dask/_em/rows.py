"""The rows of one standardised window, as the solvers see them: in memory, or spread over workers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import starmap
from typing import Any, NamedTuple, TypeVar

import numpy as np

Result = TypeVar("Result")

_STRIPE_CELLS = 2**23
_MIN_STRIPES = 16
_BATCH_CELLS = 2**18
_SAMPLE_RUNS = 64


class Batch(NamedTuple):
    z: np.ndarray
    """C-ordered float64, or float32 from `Rows.single`, with NaN in the gaps. Never written to."""
    rows: np.ndarray
    """Each row's number in the whole matrix."""
    weights: np.ndarray | None = None
    """Only for rows that stand for many. A real row's weight follows from its number."""


def stripe_rows(n: int, p: int) -> int:
    """Waves take turns at stripes of this many rows. It follows from the shape alone, as results must."""
    return max(min(max(_STRIPE_CELLS // max(p, 1), 4 * p), -(-n // _MIN_STRIPES)), 1)


def wave_spans(n: int, p: int, wave: int, waves: int) -> list[range]:
    """A wave strides across the matrix, so that rows sorted by batch do not bias it."""
    if waves == 1:
        return [range(n)]
    size = min(stripe_rows(n, p), max(n // waves, 1))
    return [range(start, min(start + size, n)) for start in range(wave * size, n, waves * size)]


def sample_size(p: int) -> int:
    """The rows that tuning uses, and that a model which keeps rows may keep."""
    return max(min(2**23 // max(p, 1), 8192), 3 * p)


def sample_spans(n: int, size: int, runs: int = _SAMPLE_RUNS) -> list[range]:
    """About `size` rows in evenly spaced runs, so that few chunks need be read."""
    if n <= size:
        return [range(n)]
    runs = min(runs, size)
    length = size // runs
    return [range(start, start + length) for start in (k * n // runs for k in range(runs))]


def batch_spans(n: int, p: int, single: bool = False) -> Iterator[slice]:
    """Slices that stay in the processor's cache, yet are long enough to pay for a p x p product."""
    size = max(_BATCH_CELLS // max(p, 1), 1024) * (2 if single else 1)
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


Spread = Callable[[Callable[..., Any], Iterator[tuple[Any, ...]], int, int], Iterable[Any]]
"""Gives work(*part) for each part, in order. It is also told their count, and the bytes that they move."""


def in_turn(
    work: Callable[..., Any], parts: Iterator[tuple[Any, ...]], count: int, size: int
) -> Iterable[Any]:
    return starmap(work, parts)


class Rows(ABC):
    shape: tuple[int, int]
    observed: np.ndarray
    """Each feature's number of observed cells."""
    are_read = True
    """False where a pass costs next to nothing."""

    @property
    def real(self) -> "Rows":
        """The rows themselves, where these are only some of them, or their sums."""
        return self

    @property
    def single(self) -> "Rows | None":
        """The same rows in single precision, if the data have no more than that."""
        return None

    def within(self, spans: list[range], numbers: np.ndarray) -> np.ndarray:
        """Which of the rows with these numbers lie in `spans`, which ascend."""
        borders = np.array([(span.start, span.stop) for span in spans]).ravel()
        return np.searchsorted(borders, numbers, side="right") % 2 == 1

    @property
    def spread(self) -> Spread:
        """For parts of an M-step, which go to the workers that hold the rows if that pays."""
        return in_turn if self.real is self else self.real.spread

    def reduce_given(self, work: Callable[[Iterable[Batch]], Result], batches: list[Batch]) -> Result:
        """Apply `work` to batches that the caller holds, on the workers if that pays."""
        return work(batches)

    @abstractmethod
    def reduce(
        self, step: str, work: Callable[[Iterable[Batch]], Result], spans: list[range], phase: str
    ) -> Result:
        """Apply `work` to the rows in `spans`, in parts, and add the results up."""

    @abstractmethod
    def on_sample(self, step: str, work: Callable[["Resident"], Result], size: int) -> Result:
        """Apply `work`, in one piece, to the rows of `sample_spans`."""


@dataclass(frozen=True)
class Resident(Rows):
    z: np.ndarray
    from_single: bool = False
    """Whether z was standardised from float32."""

    @cached_property
    def single(self) -> "Resident | None":
        return Resident(self.z.astype(np.float32)) if self.from_single else None

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return self.z.shape[0], self.z.shape[1]

    @cached_property
    def observed(self) -> np.ndarray:  # type: ignore[override]
        return np.count_nonzero(~np.isnan(self.z), axis=0)

    def reduce(
        self, step: str, work: Callable[[Iterable[Batch]], Any], spans: list[range], phase: str
    ) -> Any:
        rows = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        parts = batch_spans(rows.size, self.shape[1], self.z.dtype == np.float32)
        if rows.size == self.shape[0]:
            return work(Batch(self.z[part], rows[part]) for part in parts)
        return work(Batch(self.z[rows[part]], rows[part]) for part in parts)

    def on_sample(self, step: str, work: Callable[["Resident"], Any], size: int) -> Any:
        spans = sample_spans(self.shape[0], size)
        z = np.concatenate([self.z[span.start : span.stop] for span in spans])
        return work(Resident(z, self.from_single))
