"""How AnnData's matrices are chosen, labelled and named, in memory and on disk alike."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from misspa_dask._data.document import LabelledMatrix
from misspa_dask._data.gaps import sparse_like
from misspa_dask._data.label_text import from_pandas
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Cells, Matrix


def choose_layer(layer: str | None, layers: Sequence[str], has_x: bool) -> str:
    available = (["X"] if has_x else []) + [name for name in layers if name is not None]  # None is X
    name = layer or "X"
    if name not in available:
        raise MisspaError(
            f"The AnnData has no matrix {name!r}. With layer (--var), choose from: "
            f"{', '.join(map(repr, available)) or 'none'}."
        )
    return name


def samples_are_obs(sample_dim: Hashable | None) -> bool:
    if sample_dim not in (None, "obs", "rows", 0, "var", "columns", 1):
        raise MisspaError(f"An AnnData has no dimension {sample_dim!r}. Give 'obs' or 'var'.")
    return sample_dim in (None, "obs", "rows", 0)


def annotated_matrix(name: str, values: Matrix, obs: Any, var: Any, by_obs: bool) -> LabelledMatrix:
    """Label a layer, which is samples by features already, from `obs` and `var`."""
    samples, features = (obs, var) if by_obs else (var, obs)
    notes = [{str(key): from_pandas(table[key]) for key in table.columns} for table in (samples, features)]
    return LabelledMatrix(
        name, values, np.asarray(samples.index), np.asarray(features.index), notes[0], notes[1]
    )


def layer_name(layer: str, field: str = "values") -> str:
    stem = "imputed" if layer == "X" else f"{layer}_imputed"
    return stem if field == "values" else f"{stem}_{field.removesuffix('s')}"


def new_layers(layer: str, field: str, cells: Cells, original: Any) -> dict[str, Any]:
    """The layers for one field of `Filled`, which lies obs by var. They are sparse if the original is."""
    name = layer_name(layer, field)
    layers = {f"{name}_{i}": cells[i] for i in range(len(cells))} if field == "draws" else {name: cells}
    if scipy.sparse.issparse(original):
        return {key: sparse_like(np.asarray(values), original) for key, values in layers.items()}
    return layers
