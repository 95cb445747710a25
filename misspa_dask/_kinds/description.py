"""What each column is, and why. Options, the input's own declarations and the fit's guesses all write here.

Nothing else decides how a column is treated. A guess never replaces what was stated.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from misspa_dask._detection.limits import KnownLimits
from misspa_dask._errors import MisspaError
from misspa_dask._kinds.scales import LINEAR, SCALES
from misspa_dask._kinds.tags import Compact, Tags, alike, take
from misspa_dask._kinds.tile import Tile
from misspa_dask._records import record
from misspa_dask._statistics.survey import Survey

STATED = "stated by an option or by the input"
NO_CURVE, OWN_CURVE, SHARED_CURVE = "none", "own", "shared"


@record("levels")
@dataclass(frozen=True)
class Levels:
    labels: tuple[str, ...]
    """One for each code. The cells hold the codes 0, 1, 2 and so on."""
    ordered: bool = False
    one_of: tuple[str, ...] = ()
    """The names of some categories of 0 and 1, this among them, of which each row has exactly one 1."""


@record("categories")
@dataclass(frozen=True)
class Categories:
    """The features that have levels, in rising order."""

    features: tuple[int, ...] = ()
    levels: tuple[Levels, ...] = ()
    names: tuple[str, ...] = ()

    @property
    def sizes(self) -> list[int]:
        return [len(levels.labels) for levels in self.levels]

    def among(self, columns: np.ndarray) -> np.ndarray:
        return np.isin(columns, self.features)

    def widths(self, features: int) -> np.ndarray:
        """The most columns that each feature can take in the models."""
        widths = np.ones(features, np.int64)
        widths[list(self.features)] = [max(size - 1, 1) for size in self.sizes]
        return widths

    def __getitem__(self, columns: np.ndarray) -> "Categories":
        if not self.features:
            return self
        places = np.flatnonzero(self.among(columns))
        kept = np.searchsorted(self.features, columns[places])
        levels, names = (tuple(part[k] for k in kept) for part in (self.levels, self.names))
        return Categories(tuple(places.tolist()), levels, names)


@record("description")
@dataclass(frozen=True)
class Description(Compact):
    """An entry for each feature. Limits and bounds are in the user's units."""

    kind: Tags
    """A name from `catalogue.KINDS`."""
    scale: Tags
    floor: np.ndarray
    """On a scale that was guessed, a value below it is taken to be there. A stated scale has NaN, and
    refuses the values that it cannot take."""
    carries_mean: np.ndarray
    """Whether a fill is the mean of its law in the user's units, or else the median."""
    marks: np.ndarray
    """(marks, p): the values that are gaps besides NaN. A reader has already made NaN of those it knows."""
    curve: Tags
    """Whether the gaps follow a detection curve that is estimated: none, their own, or a shared one."""
    min_value: np.ndarray
    max_value: np.ndarray
    limits: KnownLimits | None = None
    categories: Categories = field(default_factory=Categories)
    why: dict[str, Tags] = field(default_factory=dict)
    """By the name of a field, the reason for each entry; an empty one where it has its default."""

    @classmethod
    def of_numbers(cls, p: int, marks: tuple[float, ...] = ()) -> "Description":
        kind, scale, curve = (Tags.alike(text, p) for text in ("number", LINEAR, NO_CURVE))
        floor, lowest, highest = (alike(value, p) for value in (np.nan, -np.inf, np.inf))
        return cls(
            kind, scale, floor, alike(False, p), alike(np.reshape(marks, (-1, 1)), p), curve, lowest, highest
        )

    def __len__(self) -> int:
        return self.floor.size

    def __getitem__(self, columns: np.ndarray) -> "Description":
        """The description of some columns, which ascend."""
        parts: dict[str, Any] = {
            "limits": self.limits and self.limits.of_columns(columns),
            "why": {name: reasons[columns] for name, reasons in self.why.items()},
        }
        for name in (one.name for one in fields(self) if one.name not in ("limits", "why")):
            part = getattr(self, name)
            parts[name] = take(part, columns) if isinstance(part, np.ndarray) else part[columns]
        return Description(**parts)

    def reasons(self, name: str) -> Tags:
        return self.why.get(name) or Tags.alike("", len(self))

    def stated(self, name: str) -> np.ndarray:
        return self.reasons(name).are(STATED)

    def guessed(self, name: str) -> np.ndarray:
        return ~self.reasons(name).are("", STATED)

    def where(self, chosen: np.ndarray, why: str, **entries: Any) -> "Description":
        """A copy with new entries for the chosen features. `why` is kept as the reason for the first."""
        first = next(iter(entries))
        chosen = chosen if why == STATED else chosen & ~self.stated(first)
        if not chosen.any():
            return self
        changed: dict[str, Any] = {
            name: old.where(chosen, new)
            if isinstance(old := getattr(self, name), Tags)
            else np.where(chosen, new, old)
            for name, new in entries.items()
        }
        return replace(self, why=self.why | {first: self.reasons(first).where(chosen, why)}, **changed)

    def with_limits(self, limits: KnownLimits | None) -> "Description":
        if limits is None:
            return self
        return replace(self, limits=limits).noting("limits", limits.loss < 1)

    def noting(self, name: str, chosen: np.ndarray) -> "Description":
        """A copy in which `name` is stated of the chosen features."""
        return replace(self, why=self.why | {name: self.reasons(name).where(chosen, STATED)})

    @property
    def limited(self) -> np.ndarray:
        """The features with a known limit."""
        return np.zeros(len(self), bool) if self.limits is None else self.limits.loss < 1

    @property
    def curved(self) -> np.ndarray:
        return ~self.curve.are(NO_CURVE)

    @property
    def censored(self) -> np.ndarray:
        return self.limited | self.curved

    @cached_property
    def conditional(self) -> np.ndarray:
        """The places of the features that may have idle cells."""
        return np.flatnonzero(self.stated("idle"))

    def gaps(self, values: np.ndarray) -> np.ndarray:
        gaps = np.isnan(values)
        for mark in self.marks:
            gaps |= values == mark
        return gaps

    @cached_property
    def scaled(self) -> dict[str, np.ndarray]:
        """Each scale in use but the linear one, and which features have it."""
        return {name: mask for name, mask in self.scale.groups.items() if name != LINEAR}

    def on_scale(self, tile: Tile) -> np.ndarray:
        """The tile's values, checked, C-ordered, with NaN in every gap, and on the scale of the fit."""
        values = np.ascontiguousarray(tile.values)
        if self.marks.size:
            values = np.where(self.gaps(values), np.nan, values)
        if (infinite := np.isinf(values)).any():
            remedy = (
                "A logarithm of zero is the usual cause. Correct it, or treat such values as gaps "
                "with infinite='missing' (--infinite missing)."
            )
            tile.refuse(infinite, f"which cannot be modelled. {remedy}")
        for name, mask in self.scaled.items():
            (least, most), strict = SCALES[name].domain, mask & np.isnan(self.floor)
            if strict.any() and (outside := ((values <= least) | (values >= most)) & strict).any():
                remedy = (
                    "Leave the scale out, or mark such values as gaps with missing_values (--missing-value)."
                )
                tile.refuse(
                    outside, f"but the {name} scale needs values {SCALES[name].domain_text}. {remedy}"
                )
        return self.forward(values)

    def forward(self, values: np.ndarray, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """To the scale of the fit, unchecked. `columns` has the feature of each entry along the last axis."""
        if not self.scaled:
            return values
        out, floors = values.astype(np.float64), self.floor[columns]
        np.maximum(out, floors, out=out, where=~np.isnan(floors))
        for name, mask in self.scaled.items():
            with np.errstate(all="ignore"):
                if mask.all():
                    return SCALES[name].forward(out, out=out)
                out[..., mask[columns]] = SCALES[name].forward(out[..., mask[columns]])
        return out

    def back(
        self, values: np.ndarray, columns: np.ndarray, variances: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """A vector of values in the user's units, and the slopes that carry standard errors there."""
        if not self.scaled:
            return values, 1.0
        out, slopes = values.astype(np.float64), np.ones(values.size)
        variances = np.where(self.carries_mean[columns], variances, 0.0)
        for name, mask in self.scaled.items():
            with np.errstate(over="ignore"):
                own = slice(None) if mask.all() else mask[columns]
                out[own], slopes[own] = SCALES[name].back(values[own], variances[own])
        return out, slopes

    def limits_on_scale(self, limits: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if not np.isfinite(moved := self.forward(limits, columns)).all():
            at = np.argmin(np.isfinite(moved))
            (name,) = self.scale[columns[at : at + 1]].groups
            raise MisspaError(
                f"The detection limit {limits[at]:g} has no place on the {name} scale. "
                "Give limits in the units of the data."
            )
        return moved

    def ends(self, first: Survey) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's least and greatest value in the user's units, from a survey on the stated scales."""
        stated, ends = np.flatnonzero(self.stated("scale")), (first.minimum.copy(), first.maximum.copy())
        for end in ends:
            end[stated] = self.back(end[stated], stated)[0]
        return ends
