"""What a job has fitted, with the windows' models held by the driver or left to tasks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from dask.task_spec import TaskRef

from misspa_dask._detection.limits import KnownLimits, Limits
from misspa_dask._em.rows import Rows
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.progress import Listener, silent
from misspa_dask._execution.reader import Reader, numbers
from misspa_dask._execution.resources import this_process
from misspa_dask._execution.streaming import Window, in_one_task
from misspa_dask._execution.windows import Windows
from misspa_dask._kinds.censored import Censored
from misspa_dask._kinds.description import Description
from misspa_dask._kinds.features import Controls, Features
from misspa_dask._kinds.number import Validation
from misspa_dask._models import catalogue  # noqa: F401  (registers the predictors' records)
from misspa_dask._models.blend import Blend
from misspa_dask._models.method import Method
from misspa_dask._records import record
from misspa_dask._statistics.survey import Survey
from misspa_dask._tuning.result import Tuning


class Deferred(ABC):
    """Stands for a window's model that is too large for the driver. A task gets it when it is needed."""

    @abstractmethod
    def node(self, graph: Graph, key: Any) -> TaskRef: ...


class Loadable(Deferred):
    outlives_process: ClassVar[bool] = True

    @abstractmethod
    def load(self) -> Blend: ...

    def node(self, graph: Graph, key: Any) -> TaskRef:
        return graph.add(key, self.load)


@dataclass(frozen=True)
class Recipe(Deferred):
    """A model as large as its window's data, and therefore fitted by the task that needs it."""

    reader: Reader
    window: Window
    work: Callable[[Rows], Blend]

    def node(self, graph: Graph, key: Any) -> TaskRef:
        return in_one_task(graph, key, self.reader, self.window, self.work, [range(self.reader.shape[0])])


Part = Blend | Deferred


@record("fit-3")
@dataclass(frozen=True)
class Fit:
    method: Method
    controls: Controls
    first_survey: Survey
    """On the stated scales. It is `survey` itself unless a scale was guessed."""
    survey: Survey
    features: Features
    windows: Windows
    tunings: list[Tuning]
    plan: dict[str, Any]
    parts: list[Part]
    """Each window's model."""
    warnings: list[str]
    token: str
    """Names the tasks of this fit's outputs."""

    def __getstate__(self) -> dict[str, Any]:
        """A pickled estimator may outlive this process's scratch folders."""
        parts = [
            part.load() if isinstance(part, Loadable) and not part.outlives_process else part
            for part in self.parts
        ]
        return {**vars(self), "parts": parts}

    @property
    def description(self) -> Description:
        return self.features.description

    @property
    def wide(self) -> bool:
        return self.tunings[0].choice.wide

    @property
    def validation(self) -> Validation:
        return Validation.joined([tuning.validation for tuning in self.tunings])

    @property
    def is_deferred(self) -> bool:
        """Whether each output would fit some of the models again."""
        return any(isinstance(part, Recipe) for part in self.parts)

    def window(self, index: int) -> Window:
        columns = self.windows.read[index]
        return Window(columns, self.windows.own(index), self.features[numbers(columns)])

    def with_limits(self, stated: Limits) -> "Fit":
        """With the limits and the marked cells of one input, which come before those of the fit."""
        description = self.description
        if description.limits is None and not stated:
            return self
        known = description.limits or KnownLimits.none(len(description))
        description = description.with_limits(known.overridden(stated, description.ends(self.first_survey)))
        description = Censored().claim(description, self.survey, self.controls)
        return replace(self, features=replace(self.features, description=description))

    def node(self, graph: Graph, index: int) -> TaskRef:
        """The key of a window's model, which all outputs of this fit share."""
        part, key = self.parts[index], (f"model-{self.token}", index)
        return part.node(graph, key) if isinstance(part, Deferred) else graph.share(key, part)


def map_parts(
    fit: Fit,
    function: Callable[[int, Blend], Any],
    indices: Sequence[int] | None = None,
    progress: Listener = silent,
) -> list[Any]:
    """Run `function(index, model)` for each window, or those given: in a task where the model is deferred."""
    indices = range(len(fit.parts)) if indices is None else indices
    graph = Graph()
    tasks = {
        index: graph.add(graph.key("part", index), function, index, fit.node(graph, index))
        for index in indices
        if isinstance(fit.parts[index], Deferred)
    }

    def report(done: int) -> None:
        progress("windows", done, len(tasks))

    threads = min(fit.plan["threads"], this_process().threads) if tasks else 1
    found = graph.compute(list(tasks.values()), threads, list(tasks.values()), report) if tasks else []
    results = dict(zip(tasks, found, strict=True))
    return [
        results[index] if isinstance(part := fit.parts[index], Deferred) else function(index, part)
        for index in indices
    ]
