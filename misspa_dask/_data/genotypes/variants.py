"""From variants to features: one for each alternate allele, in the order of the genome."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from misspa_dask._errors import MisspaError

_NO_ALLELE = ("", ".", "None", "nan")


def first_features(alternates: np.ndarray) -> np.ndarray:
    """Variant v has the features from entry v to entry v + 1. One with no alternate allele still has one."""
    return np.concatenate([[0], np.cumsum(np.maximum(alternates, 1), dtype=np.int64)])


def features_of(alternates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each feature's variant, and the number of its allele."""
    starts = first_features(alternates)
    variant = np.repeat(np.arange(alternates.size), np.diff(starts))
    return variant, np.arange(variant.size) - starts[variant] + 1


def as_strings(values: Any) -> np.ndarray:
    """Text of variable width, since one long indel would widen every entry of any other kind."""
    values = np.asarray(values)
    if values.dtype == object and values.size and isinstance(values.flat[0], bytes):
        values = values.astype(bytes)
    return values.astype(np.dtypes.StringDType())


class Variants:
    """What a dataset says of its variants. The arrays by feature are in the order of the genome."""

    def __init__(self, dataset: xr.Dataset, calls: Any) -> None:
        count = dataset.sizes["variants"]
        contig = _by_variant(dataset, "variant_contig", np.zeros(count, np.int8))
        position = _by_variant(dataset, "variant_position", np.arange(count))
        if "variant_allele" in dataset.variables:
            alleles = as_strings(dataset["variant_allele"].transpose("variants", ...))
            listed = np.logical_and.reduce([alleles != blank for blank in _NO_ALLELE])
            alternates = (listed * np.arange(listed.shape[1])).max(axis=1, initial=0)
            alternates += _has_empty_allele(dataset, calls, alternates, listed.shape[1])
        else:
            alleles, alternates = None, np.maximum(np.asarray(calls.max(axis=(1, 2))), 1)
        self.alternates: np.ndarray = alternates.astype(np.int16)
        """The number of alternate alleles of each variant, in the order of the dataset."""
        variant, allele = features_of(self.alternates)
        self.contig_numbers, first = pd.factorize(contig)
        """For each variant, in the order of the dataset."""
        self.contig_ids = _contig_names(dataset, first)
        ranks = self.contig_numbers[variant]
        order = np.lexsort((position[variant], ranks))
        self.order = None if np.array_equal(order, np.arange(order.size)) else order
        """Where each feature would stand in the order of the dataset; None if that is the same."""
        variant, allele = variant[order], allele[order]
        self.contigs, self.positions = ranks[order], position[variant]
        self.contig_names = self.contig_ids[self.contigs].astype(object)
        parts = [self.contig_names, self.positions.tolist()]
        if alleles is None or alleles.shape[1] < 2:
            parts.append(allele.tolist())
        else:
            parts += [alleles[variant, 0], alleles[variant, allele]]
        self.labels = np.array(
            [":".join(map(str, label)) for label in zip(*parts, strict=True)], dtype=object
        )


def _has_empty_allele(dataset: xr.Dataset, calls: Any, alternates: np.ndarray, slots: int) -> np.ndarray:
    """Which variants end in an empty allele, as tskit writes a deletion. Only calls tell it from padding.

    Lazy calls are read where that is likely: never for a store made from VCF, which has no empty allele.
    """
    likely = isinstance(calls, np.ndarray) or "variant_AA" in dataset.variables
    doubtful = (alternates + 1 < slots) & (likely | (alternates == 0))
    if "variant_filter" in dataset.variables or not doubtful.any():
        return np.zeros(alternates.size, bool)
    return doubtful & (np.asarray(calls.max(axis=(1, 2))) == alternates + 1)


def _by_variant(dataset: xr.Dataset, name: Hashable, default: np.ndarray) -> np.ndarray:
    if name not in dataset.variables:
        return default
    if dataset[name].dims != ("variants",):
        raise MisspaError(
            f"{name} must lie along 'variants' alone, not {dataset[name].dims}. Correct or drop it."
        )
    return dataset[name].to_numpy()


def _contig_names(dataset: xr.Dataset, contig: np.ndarray) -> np.ndarray:
    """Early versions of the format keep the names in an attribute."""
    names = dataset["contig_id"] if "contig_id" in dataset.variables else dataset.attrs.get("contigs", ())
    is_index = contig.dtype.kind in "iu" and ((contig >= 0) & (contig < len(names))).all()
    return as_strings(names).astype(object)[contig] if is_index else contig
