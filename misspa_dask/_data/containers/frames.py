"""pandas tables. Numbers are filled, and categories on request. All other columns pass through."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_numeric_dtype

from misspa_dask._codebook.book import KEEP
from misspa_dask._data.containers.container import sample_axis
from misspa_dask._data.document import Document, LabelledMatrix, ReadOptions
from misspa_dask._data.gaps import as_gaps, working_dtype
from misspa_dask._data.levels.choice import left_out
from misspa_dask._data.levels.codec import Codec
from misspa_dask._data.levels.series import coded, with_levels
from misspa_dask._data.nullable import in_family, masked, stored_dtype
from misspa_dask._data.tables.cautions import cautions
from misspa_dask._data.unmet_marks import UnmetMarks
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Cells
from misspa_dask._wording import listed

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal")


class FrameContainer(Document):
    def __init__(self, data: pd.DataFrame | pd.Series, options: ReadOptions) -> None:
        self._data = data
        self._frame = frame = data.to_frame() if isinstance(data, pd.Series) else data
        unmet = UnmetMarks(options)
        for position in range(frame.shape[1]):
            if unmet.left:
                unmet.see(frame.iloc[:, position].dropna().to_numpy())
        self.is_tabular = sample_axis(options.sample_dim, 2) == 0
        if self.is_tabular and (book := options.codebook):
            kept = [str(name) for name in frame.columns if book.says(str(name), "role") == KEEP]
            options = replace(options, annotations={*options.annotations, *kept})  # type: ignore[arg-type]
            self._frame = frame = _without_marking_words(frame, options)
        self._dtypes = list(frame.dtypes)
        self._coded, reasons = _categories(frame, options) if self.is_tabular else ({}, {})
        numeric = _numeric_columns(frame, options, self._coded)
        self._features = np.union1d(numeric, list(self._coded)).astype(np.intp)
        others = np.setdiff1d(np.arange(frame.shape[1]), self._features)
        self.passed_through = [str(name) for name in frame.columns[others]]
        if others.size and len(frame) and not self._features.size:
            raise MisspaError(
                f"None of the columns {listed(self.passed_through)} holds numbers. If they are numbers read "
                "as text, convert them with pandas.to_numeric, or give read_csv their na_values and decimal."
                + " If they are categories, pass categorical=True."
                * (not options.categorical)
            )
        unannounced = [i for i in others if str(frame.columns[i]) not in options.annotations]
        self.warnings = _warnings(
            frame, unannounced, reasons, hint=self.is_tabular and not options.categorical
        )

        self._values = numbers = _read(frame.iloc[:, numeric], options.markers)
        self.warnings += unmet.warnings()
        if not options.fitted_features:
            self.warnings += cautions(frame, numeric, numbers, "rows" if self.is_tabular else "columns")
        places = dict(
            zip(self._coded, np.searchsorted(self._features, list(self._coded)).tolist(), strict=True)
        )
        if places:
            self._values = np.empty((len(frame), self._features.size), numbers.dtype)
            self._values[:, np.isin(self._features, numeric)] = numbers
            for position, (_, codes) in self._coded.items():
                self._values[:, places[position]] = codes
        rows, columns = frame.index, frame.columns[self._features]
        row_notes = _index_levels(rows) | {str(frame.columns[i]): frame.iloc[:, i].to_numpy() for i in others}
        labels, notes = (rows.to_numpy(), columns.to_numpy()), (row_notes, _index_levels(columns))
        if self.is_tabular:
            self.columns = list(frame.columns)
            levels = {places[position]: codec.levels for position, (codec, _) in self._coded.items()}
            self.matrices = [LabelledMatrix("values", self._values, *labels, *notes, levels=levels)]
        else:
            self.matrices = [LabelledMatrix("values", self._values.T, *labels[::-1], *notes[::-1])]

    def restore(self, cells: Sequence[Cells], field: str) -> Any:
        result = np.asarray(cells[0])
        if field == "draws":
            draws = [self.restore([draw], "values") for draw in result]
            return pd.concat(draws, keys=range(len(draws)), names=["draw"])
        result = result if self.is_tabular else result.T
        frame = self._frame
        if field == "values":
            table = self._with_values(result)
        else:
            table = pd.DataFrame(result, index=frame.index, columns=frame.columns[self._features])
        return table.iloc[:, 0].rename(self._data.name) if isinstance(self._data, pd.Series) else table

    def append(self, filled: Any, indicator: Cells, names: Sequence[str]) -> Any:
        columns = pd.DataFrame(indicator.astype(self._values.dtype), index=filled.index, columns=list(names))
        return pd.concat([filled, columns], axis=1)

    def _with_values(self, values: np.ndarray) -> pd.DataFrame:
        """The filled frame. Columns with gaps are rebuilt, all those of one type at once."""
        frame = self._frame
        features, is_coded = self._features, np.isin(self._features, list(self._coded))
        has_gaps = ~(np.isfinite(self._values) & (self._values == values)).all(axis=0)
        untouched = np.setdiff1d(np.arange(frame.shape[1]), features[has_gaps])
        pieces, places = [frame.iloc[:, untouched].reset_index(drop=True)], [untouched]
        numbers = np.flatnonzero(has_gaps & ~is_coded)
        for dtype, chosen in _by_type([self._dtypes[i] for i in features[numbers]]).items():
            pieces.append(_as_type(values[:, numbers[chosen]], dtype))
            places.append(features[numbers[chosen]])
        for j in np.flatnonzero(has_gaps & is_coded):
            codec, codes = self._coded[features[j]]
            pieces.append(
                with_levels(frame.iloc[:, features[j]], codes != values[:, j], codec, values[:, j]).to_frame()
            )
            places.append(features[j : j + 1])
        pieces = [piece.set_axis(place, axis=1) for piece, place in zip(pieces, places, strict=True)]
        table = pd.concat(pieces, axis=1).take(np.argsort(np.concatenate(places)), axis=1)
        table.index, table.columns, table.attrs = frame.index, frame.columns, frame.attrs
        return table


def _without_marking_words(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Make numbers of the columns that are text only through their own marks for a gap."""
    frame = frame.copy(deep=False)
    for position, name in enumerate(map(str, frame.columns) if options.codebook.all_marks.words else ()):
        words = options.codebook.marks(name).words
        if words and name not in options.annotations and not options.categorical.must_be(name):
            column = frame.iloc[:, position]
            rest = column.astype(object).mask(column.astype(str).str.strip().str.lower().isin(words))
            numbers = pd.to_numeric(rest, errors="coerce")
            if column.dtype.kind in "OU" and 0 < numbers.count() == rest.count():
                frame.isetitem(position, numbers)
    return frame


def _categories(
    frame: pd.DataFrame, options: ReadOptions
) -> tuple[dict[int, tuple[Codec, np.ndarray]], dict[int, str]]:
    """By position: the codec and codes of each categorical column, and why each of some others stays out."""
    found: dict[int, tuple[Codec, np.ndarray]] = {}
    reasons: dict[int, str] = {}
    if request := options.categorical:
        names = {i: str(name) for i, name in enumerate(frame.columns) if str(name) not in options.annotations}
        request.check(set(names.values()))
        for position, name in names.items():
            result = coded(name, frame.iloc[:, position], request, options.markers)
            if isinstance(result, str):
                reasons[position] = result
            elif result is not None:
                found[position] = result
    return found, reasons


def _numeric_columns(frame: pd.DataFrame, options: ReadOptions, categories: Collection[int]) -> np.ndarray:
    fitted, annotations, found = set(options.fitted_features), set(options.annotations), []
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if str(name) in annotations or position in categories:
            continue
        if is_numeric_dtype(dtype) and not is_bool_dtype(dtype):
            found.append(position)
            continue
        column = frame.iloc[:, position]
        if dtype == np.dtype(object) and infer_dtype(column, skipna=True) in _NUMBERS:
            found.append(position)
        elif str(name) in fitted:
            if column.notna().any():
                raise MisspaError(
                    f"The column {name!r} held numbers at fit, and is now of type {dtype}. "
                    "Convert it with pandas.to_numeric."
                )
            found.append(position)
    return np.array(found, dtype=np.intp)


def _by_type(dtypes: Sequence[Any]) -> dict[Any, list[int]]:
    positions: dict[Any, list[int]] = {}
    for position, dtype in enumerate(dtypes):
        positions.setdefault(dtype, []).append(position)
    return positions


def _read(numbers: pd.DataFrame, markers: Sequence[float]) -> np.ndarray:
    by_type = _by_type(list(numbers.dtypes))
    common = np.result_type(np.float32, *(working_dtype(stored_dtype(dtype)) for dtype in by_type))
    values = np.empty(numbers.shape, common)
    for dtype, positions in by_type.items():
        if isinstance(dtype, np.dtype) and dtype.kind in "iuf":
            values[:, positions] = as_gaps(numbers.iloc[:, positions].to_numpy(), markers)
            continue
        for position in positions:
            values[:, position] = as_gaps(masked(numbers.iloc[:, position].array), markers)
    return values


def _as_type(values: np.ndarray, dtype: Any) -> pd.DataFrame:
    """Columns of the same family as `dtype`, and floating where it was an integer type."""
    stored = stored_dtype(dtype)
    if stored.kind != "f":
        stored = np.dtype(np.float64)
    limit = np.finfo(stored).max
    return pd.DataFrame(values.clip(-limit, limit).astype(stored)).astype(in_family(stored, dtype))


def _index_levels(index: pd.Index) -> dict[str, np.ndarray]:
    return {
        str(name): index.get_level_values(level).to_numpy()
        for level, name in enumerate(index.names)
        if name is not None
    }


def _warnings(
    frame: pd.DataFrame, others: Sequence[int], reasons: Mapping[int, str], hint: bool
) -> list[str]:
    remarks = left_out({str(frame.columns[i]): reasons[i] for i in others if i in reasons})
    if unexplained := [i for i in others if i not in reasons]:
        remarks.append(
            f"Columns that hold no numbers pass through unchanged: {listed(frame.columns[unexplained])}."
            + " categorical=True (--categorical) fills and uses those that are categories." * hint
        )
    for position in others:
        column = frame.iloc[:, position].dropna()
        if column.dtype.kind not in "OU" or isinstance(column.dtype, pd.CategoricalDtype):
            continue
        texts = column.iloc[:10_000].astype(object).map(str)
        words = texts[pd.to_numeric(texts, errors="coerce").isna()]
        if 0 < len(words) < len(texts) / 2:
            remarks.append(
                f"The column {frame.columns[position]!r} is mostly numbers, but is not filled because of "
                f"{words.iloc[0]!r} in row {words.index[0]!r}. "
                "pandas.to_numeric(column, errors='coerce') makes such words gaps."
            )
    return remarks[:6]
