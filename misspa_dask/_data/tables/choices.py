"""Answers to "select all that apply", such as `1,3`, which look like numbers with a decimal comma."""

import numpy as np
import pyarrow as pa

from misspa_dask._data.tables.numbers import matches

_CHOICES = r"^[1-9]?\d(,[1-9]?\d)*$"
_WITH_COMMA = r"^[+-]?[\d.]+,\d+$"


def choice_columns(top: pa.Array, is_value: np.ndarray, decimal: str | None) -> list[int]:
    """The columns that hold lists of choices. `top` has some rows' cells, and `is_value` is rows by columns.

    Three choices in a cell are no number in any notation. Pairs are lists only if the table's decimal mark is
    not the comma, which any column with commas that cannot be lists shows it to be.
    """
    has_comma = matches(top, ",").reshape(is_value.shape) & is_value
    if not has_comma.any():
        return []
    is_list = matches(top, _CHOICES).reshape(is_value.shape)
    is_number = matches(top, _WITH_COMMA).reshape(is_value.shape)
    candidates = has_comma.any(axis=0) & (is_list | ~is_value).all(axis=0)
    others = has_comma.any(axis=0) & (is_number | ~has_comma).all(axis=0) & ~candidates
    certain, possible, has_decimal_commas = [], [], others.any() if decimal is None else decimal == ","
    for index in np.flatnonzero(candidates).tolist():
        cells = top.take(np.flatnonzero(is_value[:, index]) * is_value.shape[1] + index).unique().to_pylist()
        lists = [list(map(int, cell.split(","))) for cell in cells]
        if sum(len(one) > 2 for one in lists) > _disordered(lists) // 2:
            certain.append(index)
        elif _are_pairs_of_choices(lists):
            possible.append(index)
        elif decimal is None:
            has_decimal_commas = True
    return certain if has_decimal_commas else sorted(certain + possible)


def _disordered(lists: list[list[int]]) -> int:
    return sum(one[0] >= one[1] for one in lists if len(one) == 2)


def _are_pairs_of_choices(lists: list[list[int]]) -> bool:
    """Survey programs list the choices in rising order, and most that are given second are given alone too.

    Scores in half steps pass both tests, but have only fives after the comma.
    """
    seconds, alone = {one[1] for one in lists if len(one) > 1}, {one[0] for one in lists if len(one) == 1}
    return not _disordered(lists) and seconds != {5} and 2 * len(seconds & alone) > len(seconds)
