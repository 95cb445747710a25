"""The parts of a Zarr group that are not filled, which reach the output byte for byte."""

from collections.abc import Collection, Mapping

from dask.task_spec import Task

from misspa_dask._data.formats.zarr.output import Skeleton
from misspa_dask._errors import MisspaError
from misspa_dask._execution.progress import Listener, silent
from misspa_dask._execution.tasks import run_tasks
from misspa_dask._storage.location import Location, concurrently
from misspa_dask._storage.output import metadata_depth
from misspa_dask._storage.zarr_store import store_files

_FILES_A_TASK = 64


def carry_over(
    origin: Location, staged: Location, but: Collection[str], progress: Listener = silent
) -> Skeleton:
    """Copy a group without the members named in `but`. The skeleton holds its metadata, to be stored last.

    Files that an earlier run has copied are not copied again.
    """
    with origin.reporting("read"):
        found = store_files(origin)
        sizes = {name: own.get("size") for name, own in found.items() if name.partition("/")[0] not in but}
        names = [name for name in sizes if metadata_depth(name) is not None or name.endswith(".zattrs")]
        metadata = dict(zip(names, concurrently(lambda name: (origin / name).read(), names), strict=True))
    present = {name: details["size"] for name, details in staged.files().items() if details["size"]}
    wanted = [
        name
        for name, size in sizes.items()
        if name not in metadata and (name not in present or size not in (None, present[name]))
    ]
    graph = {}
    for start in range(0, len(wanted), _FILES_A_TASK):
        key = (f"copy-{hash(staged.url):x}", start)
        batch = {name: sizes[name] is not None for name in wanted[start : start + _FILES_A_TASK]}
        graph[key] = Task(key, _copy, origin, staged, batch)
    if graph:
        run_tasks(graph, list(graph), "copying", progress=progress)
    return Skeleton(staged, {name: content for name, content in metadata.items() if content is not None})


def _copy(origin: Location, destination: Location, is_listed: Mapping[str, bool]) -> None:
    """Copy files. A chunk that no listing has shown may never have been written, and stays absent."""
    for name in is_listed:
        with (origin / name).reporting("read"):
            content = (origin / name).read()
        if content is not None:
            with destination.reporting("write"):
                (destination / name).write(content)
        elif is_listed[name]:
            raise MisspaError(
                f"{origin / name} has gone, or a worker cannot reach it. Keep the input unchanged, on "
                "storage that all workers share."
            )
