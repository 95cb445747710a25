"""What surrounds a job without shaping its result."""

from dataclasses import dataclass, field

from misspa_dask._execution.checkpoint import Checkpoint
from misspa_dask._execution.progress import Listener, silent
from misspa_dask._execution.resources import Resources, current


@dataclass(frozen=True)
class Runtime:
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    progress: Listener = silent
    expected: Resources | None = None
    """The workers to plan for, although some of them may still be in a queue."""
    scratch: str | None = None
    """The folder for models that are too large to keep in memory; None means the temporary folder."""

    @property
    def resources(self) -> Resources:
        return self.expected or current()
