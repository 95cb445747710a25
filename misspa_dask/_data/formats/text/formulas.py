"""Labels that a spreadsheet would run on opening a text table."""

from collections.abc import Iterable

import pyarrow as pa

from misspa_dask._data.tables.numbers import NUMBER, kinds, matches
from misspa_dask._warning import warn
from misspa_dask._wording import listed

_FORMULA = r"(?s)^\s*[=+\-@].*[\w(]"


def warn_of_formulas(columns: Iterable[pa.Array]) -> None:
    """Warn of labels such as `=A1`. They are written as they are, since a mark would change them."""
    found: dict[str, None] = {}
    for cells in columns:
        suspects = cells.filter(matches(cells, _FORMULA)).unique()
        found |= dict.fromkeys(suspects.filter(kinds(suspects) != NUMBER).to_pylist())
    if found:
        warn(
            f"A spreadsheet would take these labels for formulas, and run them: {listed(found)}. They are "
            "written as they are. Import the file as text there, or name the output .xlsx, where they stay "
            "text."
        )
