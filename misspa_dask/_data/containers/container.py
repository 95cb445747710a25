"""What the containers share: the samples' axis, and the type of a result."""

from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np

from misspa_dask._errors import MisspaError


def sample_axis(sample_dim: Hashable | None, ndim: int) -> int:
    """The axis that `sample_dim` means for data without named dimensions."""
    axis = {None: 0, "rows": 0, "index": 0, "columns": 1}.get(sample_dim, sample_dim)  # type: ignore[arg-type]
    if not isinstance(axis, int | np.integer) or not -ndim <= axis < ndim:
        raise MisspaError(
            f"sample_dim={sample_dim!r} is no axis of this input, whose {ndim} dimensions have no names. "
            "Give 'rows', 'columns' or the number of an axis."
        )
    return int(axis) % ndim


def like(result: Any, original: Any, field: str, marked: bool) -> Any:
    """Give a result the type of the original array, where that loses nothing, and its chunks."""
    if field in ("values", "draws") and result.dtype != original.dtype:
        if original.dtype.kind == "f":
            # float16 is filled as float32, and a fill beyond its range must not become infinite.
            limit = np.finfo(original.dtype).max
            result = result.clip(-limit, limit).astype(original.dtype)
        elif original.dtype.kind in "biu" and not marked:
            result = result.astype(original.dtype)
    if isinstance(original, da.Array):
        result = result.rechunk(result.chunks[: result.ndim - original.ndim] + original.chunks)
    return result
