"""Recognising a long table, with a row for each sample and feature, and finding the keys that read it."""

import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from misspa_dask._data.tables import headings
from misspa_dask._data.tables.headings import words
from misspa_dask._wording import shown

EXAMINED_ROWS = 1_000_000
_MOST_COLUMNS = 300
_MOST_KEYS = 24
_FIRST_ROWS = 5000
_FEWEST_ROWS = 6
_LEAST_SHARE_OF_PAIRS = 0.1

_FEATURE = re.compile(
    rf"{headings.FEATURE.pattern}|(\w+ )?(variable|param(eter|cd)?|test(cd)?|measure(ment)?|trait"
    r"|characteristic|item|indicator|taxon|otu|key)( ?(id|name|code))?|name"
)
_VALUES = (
    "npx|values?|aval|quantified( value)?",
    "eg totalquantity( settings)?|fg quantity|precursor normalised",
    "p(g|ep) quantity|pg maxlfq",
    r"((normali[sz]ed|raw|log2?|lfq|relative|protein|peak) ?)?(quantity|intensity|abundance)"
    r"|(peak|total) area",
)
"""Names that mark the values even among other columns of numbers, the best first."""
_LIKELY_VALUE = re.compile(
    r"(\w+ )?(area|conc(entration)?|amount|signal|expression|counts?|tpm|c[tq]|result)( \w+)*"
)
"""Names that mark them where the other numbers only say how they were measured."""
_COMPANION = re.compile(rf"index|idx|unnamed 0|{headings.LOWER_LIMIT}|{headings.QUANTIFICATION_LIMIT}|uloq")
_OF_A_PEAK = re.compile(r"\b(rt|retention|s ?n|height|width|fwhm|ratio|accuracy|dilution|mass|charge)\b")
_OF_A_SPECTRUM = re.compile(r"(precursor|product) ?(charge|m ?z)|retention time")
_PARTS = (
    r"(precursor|fg)? ?(charge|adduct)",
    r"fragment ?ion|transition|f frgion",
    r"(product|f) ?charge",
    r"isotope ?label( ?type)?",
    r"(precursor|product) ?m ?z",
)
"""Names of columns that tell apart the features of one peptide or molecule, the best first."""
_STABLE = re.compile(r"id|accession|group")

Key = tuple[int, ...]
"""The columns that together name a sample, or a feature."""


@dataclass(frozen=True)
class LongKeys:
    sample: str
    feature: str
    value: str
    are_unique: bool = True

    def describe(self) -> str:
        sample, feature, value = map(shown, (self.sample, self.feature, self.value))
        return f"a row for each {sample} and {feature}, and the values in {value}"

    def flags(self) -> str:
        return shlex.join(["--long", self.sample, self.feature, self.value])


def as_arrow(column: Any) -> pa.Array:
    """Any column as one Arrow array of plain values, with nulls for its gaps."""
    try:
        cells = (
            column if isinstance(column, pa.Array | pa.ChunkedArray) else pa.array(column, from_pandas=True)
        )
    except (pa.ArrowException, TypeError, OverflowError):
        cells = pa.array(map(str, column))
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    if (
        pa.types.is_nested(cells.type)
        or pa.types.is_null(cells.type)
        or isinstance(cells.type, pa.BaseExtensionType)
    ):
        return pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())
    if pa.types.is_float16(cells.type):
        return cells.cast(pa.float32())
    return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells


def codes_of(cells: pa.Array) -> np.ndarray:
    """Number the distinct cells in the order in which they first occur."""
    return pc.dictionary_encode(cells, null_encoding="encode").indices.to_numpy().astype(np.int64)


def joint_codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return codes_of(pa.array(first * (second.max() + 1) + second))


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Where each code first occurs, given codes that are numbered in that order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def follows(key: np.ndarray, codes: np.ndarray) -> bool:
    """Whether rows that have the same key have the same code."""
    return bool((codes[first_rows(key)][key] == codes).all())


def find_long_keys(
    names: Sequence[str], data: np.ndarray, read: Callable[[list[int]], list[pa.Array]]
) -> LongKeys | None:
    """Find the keys of a table whose numbers `data` marks. `read` gives cells, only on suspicion."""
    if len(names) > _MOST_COLUMNS:
        return None
    texts = [words(name) for name in names]
    usable = [at for at, name in enumerate(names) if name and names.count(name) == 1 and name[0] != "-"]
    samples = [at for at in usable if headings.SAMPLE.fullmatch(texts[at])]
    features = [at for at in usable if _FEATURE.fullmatch(texts[at]) and (not data[at] or "id" in texts[at])]
    numbers = [at for at in usable if data[at] and at not in samples + features]
    numbers = [at for at in numbers if not _COMPANION.fullmatch(texts[at])]
    named = [at for pattern in _VALUES for at in numbers if re.fullmatch(pattern, texts[at])]
    is_of_spectra = any(_OF_A_SPECTRUM.fullmatch(text) for text in texts)
    if not named and (is_of_spectra or all(_is_of_a_peak(texts[at]) for at in numbers)):
        named = [at for at in numbers if _LIKELY_VALUE.fullmatch(texts[at])]
    keys = list(dict.fromkeys([*samples, *features, *(at for at in usable if not data[at])]))[:_MOST_KEYS]
    is_plain = bool(features and named)
    if len(keys) < 2 or not (is_plain or len(numbers) == 1 or (features and samples and len(numbers) <= 8)):
        return None
    values = named[:3] if is_plain else numbers
    parts = [at for pattern in _PARTS for at in usable if is_plain and re.fullmatch(pattern, texts[at])]
    wanted = list(dict.fromkeys([*keys, *values, *parts]))
    cells = dict(zip(wanted, read(wanted), strict=True))
    rows = len(cells[keys[0]])
    if rows < _FEWEST_ROWS:
        return None
    if any(headings.SUMMARY.fullmatch(str(cells[at][-1].as_py())) for at in keys):
        cells = {at: own[:-1] for at, own in cells.items()}
    codes = {at: codes_of(own) for at, own in cells.items()}
    keys = [at for at in keys if 0 < codes[at].max() < rows // 2 and not _has_blanks(cells[at])]
    samples = [at for at in samples if at in keys]
    features = [at for at in features if at in keys] or ([] if len(numbers) > 1 else keys[::-1])
    features.sort(key=lambda at: (not _STABLE.search(texts[at]), codes[at].max() if is_plain else 0))
    others = [at for at in keys if at not in samples and not _FEATURE.fullmatch(texts[at])]
    finest = sorted(features, key=lambda at: (codes[at].max(), at), reverse=True)
    choices = [(at,) for at in features] + [_refined(at, parts, codes) for at in finest if parts]
    for sample, feature, value in _trials(samples, others, choices, values):
        if _is_crossed(sample, feature, value, codes, values if not is_plain else []):
            of_sample, of_feature = (",".join(names[at] for at in key) for key in (sample, feature))
            return LongKeys(of_sample, of_feature, names[value])
    if is_plain and samples and features:
        first, second = codes[samples[0]], codes[features[0]]
        if not follows(joint_codes(first, second), codes[values[0]]) and not follows(first, second):
            return LongKeys(names[samples[0]], names[features[0]], names[values[0]], are_unique=False)
    return None


def _is_of_a_peak(name: str) -> bool:
    return any(
        pattern.search(name) for pattern in (_LIKELY_VALUE, headings.ASSAYED, headings.TESTED, _OF_A_PEAK)
    )


def _has_blanks(cells: pa.Array) -> bool:
    return bool(cells.null_count) or "" in cells.unique().to_pylist()


def _refined(feature: int, parts: list[int], codes: dict[int, np.ndarray]) -> Key:
    """A feature's column, with each further one that tells some of its rows apart."""
    key, joint = [feature], codes[feature]
    for part in parts:
        if not follows(joint, codes[part]):
            key, joint = [*key, part], joint_codes(joint, codes[part])
    return tuple(key)


def _trials(
    samples: list[int], others: list[int], features: list[Key], values: list[int]
) -> Iterator[tuple[Key, Key, int]]:
    """The simplest keys first. A sample that was run twice needs a second column, such as its plate."""
    singles = [(at,) for at in samples or others]
    for choices in (singles, [(at, other) for at in samples for other in (*samples, *others) if other != at]):
        for value in values:
            for feature in features:
                yield from ((sample, feature, value) for sample in choices if not {*feature} & {*sample})


def _is_crossed(
    sample: Key, feature: Key, value: int, codes: dict[int, np.ndarray], numbers: list[int]
) -> bool:
    """Whether each pair has one value, and all other `numbers` only describe a sample or a feature."""
    for part in (slice(_FIRST_ROWS), slice(None)):
        samples, features = (
            reduce(joint_codes, (codes[at][part] for at in key)) for key in (sample, feature)
        )
        pairs = joint_codes(samples, features)
        if not follows(pairs, codes[value][part]):
            return False
    count, shape = pairs.max() + 1, (samples.max() + 1, features.max() + 1)
    if count < max(1.5 * max(shape), _LEAST_SHARE_OF_PAIRS * shape[0] * shape[1], _FEWEST_ROWS):
        return False
    free = [
        at for at in {value, *numbers} if not follows(samples, codes[at]) and not follows(features, codes[at])
    ]
    return free == [value]
