"""The storage that the workers of a job themselves read and write.

A small table travels in the tasks, so it may lie on the driver's own disk.
"""

import math
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from misspa_dask._data.document import Document
from misspa_dask._data.formats.registry import ZARR, named_format
from misspa_dask._data.tables import scratch
from misspa_dask._execution.source import Source
from misspa_dask._options.files import Running
from misspa_dask._storage.location import Location
from misspa_dask._storage.output import work_folder
from misspa_dask._storage.sharing import Need, compare, corner, find
from misspa_dask._workflow.planning import MatrixPlan

_LARGEST_TRIED_CHUNK = 2**23  # cells; the driver has no memory set aside for a larger one


def needs(
    document: Document, plans: Sequence[MatrixPlan], wanted: Running, places: Sequence[Location]
) -> Iterator[Need]:
    """`places` are the input, the output and the model to save, if there is one."""
    source, target, *models = places
    lazy = [m.values for m in document.matrices if not isinstance(m.values, np.ndarray)]
    from_zarr, to_zarr = document.format == ZARR, (named_format(target.url) or document.format) == ZARR
    if from_zarr and (lazy or to_zarr):
        yield Need("read the input", source, "Put it", partial(find, source))
    for one in lazy:
        if math.prod(one.chunks if isinstance(one, Source) else one.chunksize) <= _LARGEST_TRIED_CHUNK:
            move = "Put it" if from_zarr else "Put it, and any working copy (--scratch),"
            yield Need("read the input", source, move, partial(compare, one, corner(one)))
    if (to_zarr and (lazy or from_zarr)) or any(plan.copy for plan in plans):
        yield Need("write in the work folder", work_folder(target), "Put the output")
    arrays = 1 + wanted["standard_error"] + 2 * bool(wanted["interval"]) + wanted["draws"]
    size = sum(math.prod(one.shape) * (arrays * one.dtype.itemsize + wanted["mask"]) for one in lazy)
    to_a_file = not to_zarr or wanted["stacked"] is not None
    if size > scratch.IN_MEMORY_BYTES and (to_a_file or any(m.levels for m in document.matrices)):
        folder = Location.of(document.scratch or tempfile.gettempdir())
        yield Need("write in the scratch folder", folder, "Give --scratch a folder")
    for model in models if lazy and any(plan.plan.on_demand for plan in plans) else ():
        folder = Location(model.url.rpartition("/")[0] or "/", model.options)
        yield Need("write the model in", folder, "Give --save-model a name")
