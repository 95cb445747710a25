"""AnnData: `X` or a layer in, and a copy with a further layer out."""

from collections.abc import Sequence
from typing import Any

from misspa_dask._data.arrays.layers import annotated_matrix, choose_layer, new_layers, samples_are_obs
from misspa_dask._data.containers.container import like
from misspa_dask._data.document import Document, ReadOptions
from misspa_dask._data.gaps import as_gaps
from misspa_dask._execution.source import Cells
from misspa_dask._warning import warn
from misspa_dask._wording import listed


class AnnDataContainer(Document):
    def __init__(self, data: Any, options: ReadOptions) -> None:
        self._data = data.to_memory() if data.isbacked else data
        self._layer = choose_layer(options.layer, list(data.layers), has_x=self._data.X is not None)
        self._stored = self._data.X if self._layer == "X" else self._data.layers[self._layer]
        self._by_obs = samples_are_obs(options.sample_dim)
        self._marked = options.is_marked
        values = as_gaps(self._stored, options.markers)
        self.matrices = [
            annotated_matrix(
                self._layer, values if self._by_obs else values.T, data.obs, data.var, self._by_obs
            )
        ]

    def restore(self, cells: Sequence[Cells], field: str) -> Any:
        values = like(
            cells[0] if self._by_obs else cells[0].swapaxes(-1, -2), self._stored, field, self._marked
        )
        layers = new_layers(self._layer, field, values, self._stored)
        if taken := [name for name in layers if name in self._data.layers]:
            warn(f"In the copy that is returned, the layers {listed(taken)} are replaced.")
        result = self._data.copy()
        result.layers.update(layers)
        return result
