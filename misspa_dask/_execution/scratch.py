"""Keeping a fit's models in a temporary folder, where they are too large for the driver."""

import os
import shutil
import tempfile
import uuid
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.config
from dask.task_spec import TaskRef

from misspa_dask import _records
from misspa_dask._errors import MisspaError
from misspa_dask._execution.fit import Loadable
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.resources import active_client
from misspa_dask._models.blend import Blend

if TYPE_CHECKING:
    from distributed import Client

_in_use_on_a_cluster: set["ScratchFolder"] = set()
"""A cluster may still run a graph that this process has let go of, so these stay until it exits."""


def _seen_by_workers(client: "Client", folder: Path) -> bool:
    """The task waits for a worker where none is connected, and makes an adaptive cluster start one."""
    first = client.submit(os.path.isdir, str(folder), pure=False).result()
    return first and all(client.run(os.path.isdir, str(folder)).values())


class ScratchFolder:
    """A folder that is removed with this object. A copy in another process only reads and writes it."""

    def __init__(self, parent: str) -> None:
        os.makedirs(parent, exist_ok=True)
        self.path = Path(tempfile.mkdtemp(prefix="misspa-models-", dir=parent)).resolve()
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    @classmethod
    def shared(cls, given: str | None) -> "ScratchFolder | None":
        """In the first place that all workers see: the given, the temporary or the working folder."""
        client = active_client()
        for parent in given or dask.config.get("temporary-directory", None), tempfile.gettempdir(), ".":
            try:
                folder = cls(parent) if parent else None
            except OSError:
                continue
            if folder and (client is None or _seen_by_workers(client, folder.path)):
                return folder
        return None

    def write(self, index: int, model: Blend) -> None:
        partial = self.path / uuid.uuid4().hex
        try:
            with partial.open("wb") as file:
                _records.dump(model, file)
            partial.replace(self.path / f"{index}.npz")
        except OSError as error:
            raise MisspaError(
                f"The fitted models cannot be written to {self.path} ({error.strerror}). Set Dask's "
                "temporary-directory to a folder that all workers share, and that has room for them."
            ) from None


@dataclass(frozen=True)
class InScratch(Loadable):
    folder: ScratchFolder
    index: int
    outlives_process = False

    def load(self) -> Blend:
        try:
            with (self.folder.path / f"{self.index}.npz").open("rb") as file:
                return _records.load(file)
        except OSError as error:
            raise MisspaError(
                f"The fitted models in {self.folder.path} cannot be read ({error.strerror}). Fit again, with "
                "Dask's temporary-directory on storage that all workers share, and keep the fit with save."
            ) from None

    def node(self, graph: Graph, key: Any) -> TaskRef:
        if active_client() is not None:
            _in_use_on_a_cluster.add(self.folder)
        return super().node(graph, key)
