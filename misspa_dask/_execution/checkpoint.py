"""What the engine asks of a checkpoint."""

from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


class Checkpoint:
    """The results of a job's finished steps. This base class keeps none.

    Every step is deterministic, so a job resumes by running again from the top and taking each
    finished step's result from here. Results are records (see `_records`), and never None. Step
    names are paths such as `fit/panel-0/cycle-2/wave-1`; once a step is kept, those beneath its
    name are no longer needed. Only the driver uses a checkpoint.
    """

    def recall(self, step: str) -> Any | None:
        return None

    def keep(self, step: str, result: Any) -> None:
        """Store a result, whole or not at all."""

    def remember(self, step: str, work: Callable[[], Result]) -> Result:
        result = self.recall(step)
        if result is None:
            result = work()
            self.keep(step, result)
        return result

    def within(self, name: str) -> "Checkpoint":
        """The steps beneath `name`, such as those of one group, as a checkpoint of their own."""
        return _Prefixed(self, name)


class _Prefixed(Checkpoint):
    def __init__(self, checkpoint: Checkpoint, name: str) -> None:
        self._checkpoint, self._name = checkpoint, name

    def recall(self, step: str) -> Any | None:
        return self._checkpoint.recall(f"{self._name}/{step}")

    def keep(self, step: str, result: Any) -> None:
        self._checkpoint.keep(f"{self._name}/{step}", result)
