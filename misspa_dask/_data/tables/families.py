"""Whether a table's columns of numbers are one matrix, or several things side by side.

A family is a column for each sample under one prefix or suffix, such as `S1 Intensity` and `S2 Intensity`.
Names alone prove little: `ctrl_1` and `case_1` are samples, and `bmi_2019` and `sbp_2019` are features. So
the words in the names, the sizes of the values and the heading of the labels are weighed together.
"""

import glob
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations, takewhile

import numpy as np

from misspa_dask._data.tables import headings
from misspa_dask._data.tables.headings import ASSAYED, QUALIFIER, QUANTITY, STATISTIC, TESTED, words
from misspa_dask._data.tables.layout import counted, find
from misspa_dask._wording import listed, shown

MOST_COLUMNS = 20_000
"""The widest table that is examined. No export has more columns."""
_LONGEST_AFFIX = 8
_MOST_LISTED = 12
_RUN_FILE = re.compile(r"\.raw\b", re.IGNORECASE)
_DERIVED = re.compile(r"(max|min|mean|ave|avg|med|sd|sum)(\d|int\w*|expr\w*|area)")
"""Names that may be a sample's, but are not beside other statistics."""
_REPLICATE = re.compile(r"(r|rep|replicate)? ?\d+|[a-z]")

Affix = tuple[str, str]
"""The words before and after a sample's name."""


@dataclass(frozen=True)
class Families:
    families: list[np.ndarray]
    """The columns of each family, with the likeliest matrix first."""
    others: np.ndarray
    is_certain: bool
    """False if the rows seem to be samples, since any column may then be a feature."""

    def describe(self, names: Sequence[str]) -> str:
        lines = [
            f"  {counted(len(family), 'column')} such as {shown(names[int(family[0])])}: "
            f"--samples-in columns {choosing_flags(names, family)}"
            for family in self.families[:_MOST_LISTED]
        ]
        if len(self.families) > _MOST_LISTED:
            lines.append(f"  and {len(self.families) - _MOST_LISTED:,} more families")
        if self.others.size:
            lines.append(f"Of another kind: {listed([names[column] for column in self.others.tolist()])}.")
        return "\n".join(lines)


def find_families(
    names: Sequence[str], data: np.ndarray, values: np.ndarray, samples_in: str | None
) -> Families | None:
    """Find the families among the columns that `data` marks, from their first rows in `values`."""
    columns = np.flatnonzero(data)
    if not 3 <= len(columns) <= MOST_COLUMNS:
        return None
    keys = [words(name) for name, is_data in zip(names, data, strict=True) if not is_data]
    is_cohort = samples_in == "rows" or any(map(headings.SAMPLE.fullmatch, keys))
    is_stated = samples_in == "columns"
    is_turned = is_stated or (not is_cohort and any(map(headings.FEATURE.fullmatch, keys[:1])))
    texts = [words(_RUN_FILE.sub("", names[column])) for column in columns.tolist()]
    if not is_turned and not any(map(_is_of_an_assay, texts)):
        return None
    table, is_open = _NumberColumns(texts, values), is_turned or any(map(TESTED.search, texts))
    families = table.parallel_families(is_open)
    if is_open:
        families = families or table.repeated_runs() or table.lone_family()
    if not families or not (is_stated or table.are_alike(families[0], fewest=2 if is_turned else 3)):
        return None
    others = np.setdiff1d(np.arange(len(columns)), np.concatenate(families))
    return Families([columns[family] for family in families], columns[others], is_turned or not is_cohort)


def are_alike(values: np.ndarray) -> bool:
    """Whether columns could be samples."""
    return _NumberColumns([], values).are_alike(np.arange(values.shape[1]), 2)


def _is_of_an_assay(name: str) -> bool:
    return bool(ASSAYED.search(name) or TESTED.search(name))


def _is_a_kind(name: str) -> bool:
    return bool(QUANTITY.search(name) or STATISTIC.search(name))


def _is_only_a_kind(name: str) -> bool:
    """Whether a heading names a kind of column and no sample, as `Score` and `row retention time` do."""
    rest = QUALIFIER.sub("", QUANTITY.sub("", STATISTIC.sub("", name)))
    return len(name) > 2 and _is_a_kind(name) and not rest.strip()


def _runs(columns: np.ndarray) -> list[np.ndarray]:
    return np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1)


def _kind(name: str) -> frozenset[str]:
    return frozenset(found[0] for pattern in (QUANTITY, STATISTIC) for found in pattern.finditer(name))


def _splits(name: str) -> Iterator[tuple[Affix, str]]:
    """Every way to take a name for an affix and a sample."""
    parts = name.split()
    yield ("", ""), name
    for size in range(1, min(len(parts), _LONGEST_AFFIX + 1)):
        yield (" ".join(parts[:size]), ""), " ".join(parts[size:])
        yield ("", " ".join(parts[-size:])), " ".join(parts[:-size])


class _NumberColumns:
    def __init__(self, names: list[str], values: np.ndarray) -> None:
        self.names = names
        # Many programs write 0 for a gap, so zeros say nothing of a column's size.
        self._values = np.where(np.isfinite(values) & (values != 0), values, np.nan)
        self._seen = ~np.isnan(self._values)
        self._affixes: dict[Affix, dict[str, int]] = defaultdict(dict)
        """For each affix, the column of each sample."""

    def _index(self) -> dict[Affix, dict[str, int]]:
        if not self._affixes:
            for column, name in enumerate(self.names):
                for affix, sample in _splits(name):
                    self._affixes[affix].setdefault(sample, column)
        return self._affixes

    def _size(self, columns: np.ndarray) -> float:
        """The order of magnitude of some columns' values."""
        cells = self._values[:, columns][self._seen[:, columns]]
        return float(np.log10(np.median(np.abs(cells)))) if cells.size else -np.inf

    def _ranks(self, among: np.ndarray) -> np.ndarray:
        """Where each column's values lie on average, from 0 to 1, among those of some columns."""
        pool = np.sort(self._values[:, among][self._seen[:, among]])
        ranks = sum(np.searchsorted(pool, self._values, side) for side in ("left", "right"))
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.sum(ranks, axis=0, where=self._seen) / (2 * pool.size * self._seen.sum(axis=0))

    def are_alike(self, columns: np.ndarray, fewest: int) -> bool:
        """Whether columns' values overlap, as those of samples do. A few, such as blanks, may differ."""
        ranks = self._ranks(columns)[columns]
        ranks = ranks[~np.isnan(ranks)]
        return len(ranks) >= fewest and bool(np.mean(np.abs(ranks - 0.5) < 0.2) >= 0.7)

    def _by_merit(self, families: dict[Affix, np.ndarray]) -> list[np.ndarray]:
        def merit(affix: Affix) -> tuple[bool, bool, float]:
            text = " ".join(affix)
            is_statistic = bool(STATISTIC.search(text)) or "count" in text
            return not is_statistic, bool(ASSAYED.search(text)), self._size(families[affix])

        return [families[affix] for affix in sorted(families, key=merit, reverse=True)]

    def parallel_families(self, is_open: bool) -> list[np.ndarray]:
        """Families whose affixes stand with the same samples. Unless `is_open`, one must be an assay's."""
        affixes, of_sample = self._index(), defaultdict(set)
        for affix, samples in affixes.items():
            for sample in samples if len(samples) > 1 else ():
                of_sample[sample].add(affix)
        found = []
        for group in {tuple(samples) for samples in affixes.values() if len(samples) > 1}:
            shared = set.intersection(*(of_sample[sample] for sample in group))
            if len(shared) > 1:
                # `S1 Area` splits both ways, and the samples are the part that names no kind of column.
                is_plain = sum(map(_is_a_kind, group)) < len(group) / 2
                found.append((len(group) * len(shared), is_plain, len(group), group, sorted(shared)))
        found.sort(reverse=True)
        for cover, *_, group, kinds in found[:8]:
            families = {affix: np.sort([affixes[affix][sample] for sample in group]) for affix in kinds}
            if cover == found[0][0] and self._differ(families, group, is_open):
                return self._by_merit(families)
        return []

    def _differ(self, families: dict[Affix, np.ndarray], samples: Sequence[str], is_open: bool) -> bool:
        texts = [" ".join(affix).strip() for affix in families]
        # `1 Area` and `2 Area` are replicates of one thing.
        kinds = {_kind(text) for text in texts if not text or _is_a_kind(text)}
        is_nested = any(
            set(one.split()) < set(other.split())
            for one, other in permutations(texts[:30], 2)
            if _is_a_kind(one)
        )
        are_replicates = all(map(_REPLICATE.fullmatch, samples))
        if not is_open:
            return len({_kind(text) for text in texts if not text or _is_of_an_assay(text)}) > 1
        if (len(kinds) > 1 or is_nested) and (not are_replicates or any(map(_is_of_an_assay, texts))):
            return True
        sizes = [size for family in families.values() if np.isfinite(size := self._size(family))]
        spread = max(sizes, default=0) - min(sizes, default=0)
        if len(set(map(_kind, texts))) > 1:
            return spread > 1
        # `blank_1` is far smaller than `liver_1`, and still a sample.
        are_samples = not are_replicates and len(samples) >= len(families)
        return spread > 2 and are_samples and all(self.are_alike(own, 2) for own in families.values())

    def repeated_runs(self) -> list[np.ndarray]:
        """Families that repeat the same samples' names, under titles that span them in a row above."""
        counts, times, runs = Counter(self.names), Counter[str](), defaultdict(list)
        for column, name in enumerate(self.names):
            if name and counts[name] > 1:
                runs[times[name]].append(column)
                times[name] += 1
        is_run = [len(run) == len(times) > 2 and run[-1] - run[0] < len(run) for run in runs.values()]
        return [np.array(run) for run in runs.values()] if all(is_run) else []

    def lone_family(self) -> list[np.ndarray]:
        """The samples as one family, if any column beside them is plainly of another kind."""
        odd = np.array([bool(TESTED.search(name)) or _is_only_a_kind(name) for name in self.names])
        quantities = [
            columns
            for affix, samples in self._index().items()
            if len(samples) > 1 and QUANTITY.search(" ".join(affix))
            if len(columns := [column for column in samples.values() if not odd[column]]) > 1
        ]
        family = np.array(max(quantities, key=len)) if quantities else np.flatnonzero(~odd)
        if len(family) < 2:
            return []
        outside = ~np.isin(np.arange(len(odd)), family)
        is_named = np.array([bool(STATISTIC.search(name)) for name in self.names])
        is_apart = np.abs(self._ranks(family) - 0.5) > 0.4
        odd |= (is_apart & (outside | (is_named & (is_named.mean() < 0.5)))) | self._far_smaller(family)
        if not odd.any():
            return []
        # Now that there are annotations, it takes less to be one.
        odd |= np.array([bool(_DERIVED.fullmatch(name)) for name in self.names])
        odd |= is_apart & np.array([len(name) == 1 for name in self.names])
        runs = _runs(np.flatnonzero(~odd))
        longest = max(runs, key=len)
        if len(longest) < 2:
            return []
        is_near = np.abs(self._ranks(longest) - 0.5) < 0.3
        return [np.concatenate([run for run in runs if run is longest or is_near[run].mean() > 0.5])]

    def _far_smaller(self, family: np.ndarray) -> np.ndarray:
        """Columns such as p-values or charges beside intensities, whatever their names."""
        tops = np.max(np.abs(self._values), axis=0, where=self._seen, initial=0)
        typical = np.median([self._size(column) for column in family[:: len(family) // 50 + 1, None]])
        return (tops > 0) & (tops * 300 < 10**typical) & (self._seen.sum(axis=0) >= 5)


def choosing_flags(names: Sequence[str], columns: np.ndarray) -> str:
    """The shortest flags found that choose exactly these columns."""
    wanted = set(columns.tolist())
    ends = (names[columns[0]], names[columns[-1]])
    options = [f"--columns {shlex.quote(_positions(columns))}"]
    for pattern in (_pattern(names, wanted), ":".join(ends)):
        hits = set(find(names, pattern))
        if not hits >= wanted or pattern.startswith("-") or not pattern.isprintable():
            continue
        flags = f"--columns {shlex.quote(pattern)}"
        if hits == wanted:
            return flags
        surplus = _pattern(names, hits - wanted)
        if hits - set(find(names, surplus)) == wanted and not surplus.startswith("-"):
            options.append(f"{flags} --exclude {shlex.quote(surplus)}")
    return min(options, key=len)


def _pattern(names: Sequence[str], columns: set[int]) -> str:
    chosen = sorted({names[column] for column in columns})
    start = _common_start(chosen)
    end = _common_start([name[len(start) :][::-1] for name in chosen])[::-1]
    return start if len(chosen) == 1 else f"{glob.escape(start)}*{glob.escape(end)}"


def _common_start(texts: list[str]) -> str:
    return "".join(own[0] for own in takewhile(lambda own: len(set(own)) == 1, zip(*texts, strict=False)))


def _positions(columns: np.ndarray) -> str:
    runs = _runs(columns + 1)
    return ",".join(f"#{run[0]}" if len(run) == 1 else f"#{run[0]}:#{run[-1]}" for run in runs)
