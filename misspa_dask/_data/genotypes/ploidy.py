"""The ploidy that each gap is filled with, and the gaps that are left since a sample lacks the chromosome.

A gap's own spelling says little: callers write `.` for a diploid, and `./.` for a male's X or a female's Y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.graph_manipulation import clone

from misspa_dask._data.genotypes.calls import MISSING, PADDING, in_any_slot, ploidy_of

_UNSEEN = np.int8(127)
_LOCUS_VARIANTS, _ORGANELLES = 100, 3
"""Where samples lack more small contigs than a Y or W and two organelles, those are loci that dropped out."""
_UNLIKELY = 0.01
"""The expected number of samples that lack a contig by chance, below which the lack is taken to be real."""


class _Tally(NamedTuple):
    """The calls of one block that show an allele."""

    contigs: np.ndarray
    samples: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    """(contigs, samples): with `lowest`, the range of the ploidy."""
    variants: np.ndarray
    lowest_at_variant: np.ndarray
    by_variant: np.ndarray
    by_sample: np.ndarray
    """With `by_variant`, the numbers of these calls."""


@dataclass(frozen=True)
class Ploidies:
    contigs: np.ndarray
    """The number of each variant's contig."""
    lowest: np.ndarray
    highest: np.ndarray
    """(contigs, samples): with `lowest`, the range of the ploidy. It is 0 where the sample is left."""
    lowest_at_variant: np.ndarray
    gaps: int

    def expected(self, calls: np.ndarray, variants: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """A block of calls in which each gap has its ploidy; one that is to be left is all padding.

        A sample with two ploidies on a contig, as a male has on X, gets the lower where any call has it.
        """
        at = np.nonzero(in_any_slot(calls == MISSING) & ~in_any_slot(calls >= 0))
        variant, sample = variants[at[0]], samples[at[1]]
        own = self.contigs[variant], sample
        ploidy = self.lowest_at_variant[variant].clip(self.lowest[own], self.highest[own])
        out = calls.copy()
        out[at] = np.where(np.arange(calls.shape[2]) < ploidy[:, None], MISSING, PADDING)
        return out


def find_ploidies(calls: Any, contigs: np.ndarray) -> Any:
    """The `Ploidies` of calls (variants, samples, ploidy); delayed, if the calls are lazy."""
    variants, samples = map(np.arange, calls.shape[:2])
    if not isinstance(calls, da.Array):
        return _joined([_tally(calls, contigs, variants, samples)], contigs, samples.size)
    down, across = (
        np.split(own, np.cumsum(sizes[:-1]))
        for own, sizes in zip((variants, samples), calls.chunks, strict=False)
    )
    # Blocks that this pass shared with the outputs would all be held until it ends.
    blocks = clone(calls).to_delayed()
    tallies = [
        dask.delayed(_tally)(blocks[i, j, 0], contigs[rows], rows, columns)
        for i, rows in enumerate(down)
        for j, columns in enumerate(across)
    ]
    return dask.delayed(_joined)(tallies, contigs, samples.size)


def with_ploidies(calls: Any, ploidies: Any) -> Any:
    """`Ploidies.expected` for all the calls; lazily, if they are lazy."""
    variants, samples = map(np.arange, calls.shape[:2])
    if not isinstance(calls, da.Array):
        return ploidies.expected(calls, variants, samples)
    places = da.from_array(variants, calls.chunks[:1]), "v", da.from_array(samples, calls.chunks[1:2]), "s"
    shared = dask.delayed(ploidies, traverse=False)
    return da.blockwise(Ploidies.expected, "vsp", shared, None, calls, "vsp", *places, meta=calls._meta)


def _tally(calls: np.ndarray, contigs: np.ndarray, variants: np.ndarray, samples: np.ndarray) -> _Tally:
    shown, order = in_any_slot(calls >= 0), np.argsort(contigs, kind="stable")
    highest = ploidy_of(calls).astype(np.int8) * shown
    lowest, (own, starts) = np.where(shown, highest, _UNSEEN), np.unique(contigs[order], return_index=True)
    ends = np.minimum.reduceat(lowest[order], starts), np.maximum.reduceat(highest[order], starts)
    return _Tally(own, samples, *ends, variants, lowest.min(axis=1), shown.sum(axis=1), shown.sum(axis=0))


def _joined(tallies: Sequence[_Tally], contigs: np.ndarray, samples: int) -> Ploidies:
    sizes = np.bincount(contigs)
    lowest, highest = np.full((sizes.size, samples), _UNSEEN), np.zeros((sizes.size, samples), np.int8)
    at_variant = np.full(contigs.size, _UNSEEN)
    by_variant = np.zeros(contigs.size)
    by_sample = np.zeros(samples)
    for one in tallies:
        box = np.ix_(one.contigs, one.samples)
        lowest[box], highest[box] = np.minimum(lowest[box], one.lowest), np.maximum(highest[box], one.highest)
        at_variant[one.variants] = np.minimum(at_variant[one.variants], one.lowest_at_variant)
        by_variant[one.variants] += one.by_variant
        by_sample[one.samples] += one.by_sample
    least, most, lacks = lowest.min(axis=0), highest.max(axis=0), highest == 0
    by_chance = _by_chance(lacks, sizes, np.bincount(contigs, by_variant), by_sample)
    # A diploid that lacks a contig on which all calls are haploid has no Y.
    on_contig = highest.max(axis=1, keepdims=True)
    filled = by_chance & (most > 0) & ((on_contig >= least) | (on_contig == 0))
    for table, elsewhere in (lowest, least), (highest, most):
        np.copyto(table, elsewhere * filled, where=lacks)
    return Ploidies(contigs, lowest, highest, at_variant, int(contigs.size * samples - by_sample.sum()))


def _by_chance(
    lacks: np.ndarray, sizes: np.ndarray, by_contig: np.ndarray, by_sample: np.ndarray
) -> np.ndarray:
    """(contigs, samples): whether failed calls can explain a lack, one by one or as a locus of RAD data."""
    samples, loci = by_sample.size, (sizes <= _LOCUS_VARIANTS) & lacks[:, by_sample > 0].any(axis=1)
    loci &= loci.sum() > _ORGANELLES
    of_contig = 1 - by_contig / np.maximum(sizes * (~lacks).sum(axis=1), 1)
    of_sample = 1 - by_sample / (np.einsum("c,cs->s", sizes, ~lacks) + 1)
    enough = (_UNLIKELY / samples) ** (1 / sizes)
    return (loci | (of_contig > enough))[:, None] | (of_sample > enough[:, None])
