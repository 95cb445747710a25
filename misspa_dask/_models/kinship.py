"""Linear predictions of dosages, which need no order of the variants and so reach across contigs.

There are three: by population, from a factor model; by the variants that go with a variant once population
is taken out; and by a sample's nearest relatives.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from misspa_dask._em.factors import Factors, fit_factors
from misspa_dask._kernels.kriging import krige
from misspa_dask._records import record

MOST_REFERENCES = 2048
"""The samples that the others are compared with. It bounds the time for a sample, and the memory."""
_CANDIDATES = 96
"""Enough to leave a gap its inputs where four in five of them are missing too."""
_NEARBY = 256
"""A stretch of variants. On dense sequence, 128 and 512 gained as much."""
_BATCH = 256
"""The rows to take at a time."""
_DOUBTED_CELLS = 20
"""A correlation over so many cells is halved."""
_CHANCE_OF_RELATIVES, _CHANCE_OF_VARIANTS = 3, 10
"""A correlation with this squared z-score is halved. A variant has more candidates, and fewer true ones."""
_STEPS = 16
"""Values are compared in whole sixteenths, whose sums are exact in whatever order BLAS takes them."""


class _Series(NamedTuple):
    """Centred rows, with 0 in their gaps."""

    values: np.ndarray
    seen: np.ndarray

    def part(self, rows: slice) -> "_Series":
        return _Series(self.values[rows], self.seen[rows])

    def transposed(self) -> "_Series":
        return _Series(self.values.T, self.seen.T)

    def spreads(self) -> np.ndarray:
        squares = np.einsum("ij,ij->i", self.values, self.values, dtype=float)
        return np.sqrt((squares + 0.5) / (self.seen.sum(axis=1) + 0.5)).astype(np.float32)[:, None]

    def with_gaps(self) -> np.ndarray:
        return np.where(self.seen, self.values, np.float32(np.nan))


@record("kinship")
@dataclass(frozen=True)
class Kinship:
    bits: np.ndarray
    """The two bits of each call of the reference samples, packed along the variants; 3 is a gap."""
    centre: np.ndarray
    spread: np.ndarray
    factors: Factors | None
    """Without them the only prediction is by the variants nearby, which costs a twentieth of all three."""

    @classmethod
    def fit(cls, dosages: np.ndarray, near_only: bool) -> "Kinship":
        count = min(len(dosages), MOST_REFERENCES)
        chosen = dosages[np.arange(count) * len(dosages) // count]
        codes = np.where(chosen >= 0, chosen, 3).astype(np.uint8)
        zeros, ones, twos = (np.count_nonzero(codes == dosage, axis=0).astype("f4") for dosage in range(3))
        centre = (ones + 2 * twos + 0.5) / (zeros + ones + twos + 0.5)
        squares = zeros * centre**2 + ones * (1 - centre) ** 2 + twos * (2 - centre) ** 2
        variance = (squares + 0.5) / (zeros + ones + twos + 1)
        # Halfway to unit variances, at which the rarest alleles would decide who is related.
        spread = (variance * variance.mean()) ** 0.25
        factors = None if near_only else fit_factors(*_standardised(codes, centre, spread))
        return cls(np.packbits([codes & 1, codes & 2], axis=-1), centre, spread, factors)

    def predict(self, dosages: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """(predictions, gaps) expected dosages for the marked gaps. No row affects another.

        The references' correlations are too large to store, and are worked out in each call.
        """
        low, high = np.unpackbits(self.bits, axis=-1, count=self.centre.size)
        known = _standardised(low + 2 * high, self.centre, self.spread)
        reach = _NEARBY if self.factors is None else self.centre.size
        by_variants = _ByVariants(self._residuals(known).transposed(), reach)
        by_relatives, found = None if self.factors is None else _ByRelatives(known), []
        for rows in _batches(len(dosages)):
            own, wanted = _standardised(dosages[rows], self.centre, self.spread), gaps[rows]
            population = self._population(own)
            residuals = _Series((own.values - population) * own.seen, own.seen)
            means = [population + by_variants(residuals.transposed(), wanted.T).T]
            if by_relatives is not None:
                means += [population, by_relatives(own, wanted)]
            found.append([(mean * self.spread + self.centre)[wanted] for mean in means])
        return np.hstack(found)

    def _population(self, rows: _Series) -> np.ndarray:
        return np.zeros_like(rows.values) if self.factors is None else self.factors.explained(*rows)

    def _residuals(self, known: _Series) -> _Series:
        if self.factors is None:
            return known
        values = known.values.copy()
        for rows in _batches(len(values)):
            values[rows] -= self._population(known.part(rows)) * known.seen[rows]
        return _Series(values, known.seen)


def kinship_memory(samples: int, variants: int) -> int:
    """The most bytes that `Kinship` works in, as measured: correlations, references and batches."""
    references = min(samples, MOST_REFERENCES)
    return 4 * variants**2 + 24 * references * variants + 20_000 * variants


def _batches(count: int, size: int = _BATCH) -> list[slice]:
    return [slice(start, start + size) for start in range(0, count, size)]


class _ByVariants:
    """Each variant from those of its stretch of `reach` variants. The series are variants."""

    def __init__(self, known: _Series, reach: int) -> None:
        self._spreads, self._stretches = known.spreads(), []
        for part in _batches(len(known.values), reach):
            linked = _correlations(known.part(part), known.part(part), _CHANCE_OF_VARIANTS)
            self._stretches.append((part, linked, _nearest(linked, either_sign=True)))

    def __call__(self, own: _Series, gaps: np.ndarray) -> np.ndarray:
        inputs, gaps = map(np.ascontiguousarray, (own.with_gaps() / self._spreads, gaps))
        out = np.zeros_like(inputs)
        for part, linked, nearest in self._stretches:
            krige(linked, linked, nearest, inputs[part], gaps[part], out[part])
        return out * self._spreads


class _ByRelatives:
    """Each sample from the references that are most like it. The series are samples."""

    def __init__(self, known: _Series) -> None:
        self._known, self._inputs = known, known.with_gaps() / known.spreads()
        self._among = _correlations(known, known, _CHANCE_OF_RELATIVES)

    def __call__(self, own: _Series, gaps: np.ndarray) -> np.ndarray:
        towards, out = _correlations(own, self._known, _CHANCE_OF_RELATIVES), np.zeros(gaps.shape, np.float32)
        nearest = _nearest(towards, either_sign=False)
        krige(towards, self._among, nearest, self._inputs, np.ascontiguousarray(gaps), out)
        return out * own.spreads()


def _standardised(dosages: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> _Series:
    """A gap is NaN or 3."""
    seen, values = dosages <= 2, np.subtract(dosages, centre, dtype=np.float32)
    values *= _STEPS / spread
    np.divide(np.rint(values, out=values), _STEPS, out=values)
    values[~seen] = 0
    return _Series(values, seen.astype(np.float32))


def _correlations(targets: _Series, references: _Series, chance: float) -> np.ndarray:
    """Over the cells that each pair has in common, and shrunk as far as chance could explain them."""
    out = np.empty((len(targets.values), len(references.values)), np.float32)
    squares = np.square(references.values)
    for rows in _batches(len(out)):
        values, seen = targets.part(rows)
        cells = seen @ references.seen.T
        sizes = (np.square(values) @ references.seen.T + 0.5) * (seen @ squares.T + 0.5)
        found = values @ references.values.T / np.sqrt(sizes) * cells / (cells + _DOUBTED_CELLS)
        evidence = np.square(found) * cells
        out[rows] = found * evidence / (evidence + chance)
    return out


def _nearest(correlations: np.ndarray, either_sign: bool) -> np.ndarray:
    """Each row's best columns, in order. A series may be its own best, and has nothing in its own gaps."""
    count, found = min(_CANDIDATES, correlations.shape[1]), []
    for rows in _batches(len(correlations)):
        distances = -np.abs(correlations[rows]) if either_sign else -correlations[rows]
        best = np.argpartition(distances, count - 1)[:, :count]
        found.append(np.take_along_axis(best, np.take_along_axis(distances, best, 1).argsort(), 1))
    return np.concatenate(found)
