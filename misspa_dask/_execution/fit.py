"""What a job has fitted, with the panels' models held by the driver or left to tasks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask.task_spec import TaskRef

from misspa_dask._em.rows import Resident
from misspa_dask._execution.graph import Graph
from misspa_dask._execution.panels import Panels
from misspa_dask._execution.progress import advance
from misspa_dask._execution.reader import Reader, numbers
from misspa_dask._execution.resources import current
from misspa_dask._execution.streaming import Panel, in_one_task
from misspa_dask._models.blend import Blend
from misspa_dask._models.method import Choice, Method
from misspa_dask._observation.features import Controls, Features
from misspa_dask._records import record
from misspa_dask._statistics.survey import Survey
from misspa_dask._tuning.search import Pilot, Validation


class Deferred(ABC):
    """Stands for a panel's model that is too large for the driver. A task gets it when it is needed."""

    @abstractmethod
    def node(self, graph: Graph, key: Any) -> TaskRef: ...


class Loadable(Deferred):
    @abstractmethod
    def load(self) -> Blend: ...

    def node(self, graph: Graph, key: Any) -> TaskRef:
        return graph.add(key, self.load)


@dataclass(frozen=True)
class Recipe(Deferred):
    """A model as large as its panel's data, which is therefore fitted where and when the panel is filled."""

    reader: Reader
    panel: Panel
    work: Callable[[Resident], Blend]

    def node(self, graph: Graph, key: Any) -> TaskRef:
        return in_one_task(graph, key, self.reader, self.panel, self.work, [range(self.reader.shape[0])])


Part = Blend | Deferred


@record("fit")
@dataclass(frozen=True)
class Fit:
    method: Method
    controls: Controls
    survey: Survey
    features: Features
    panels: Panels
    pilot: Pilot
    choice: Choice
    plan: dict[str, Any]
    parts: list[Part]
    warnings: list[str]
    token: str
    """Names the tasks of this fit's outputs."""

    @property
    def validation(self) -> Validation:
        return self.pilot.validation

    @property
    def is_deferred(self) -> bool:
        """Whether each output would fit some of the models again."""
        return any(isinstance(part, Recipe) for part in self.parts)

    def panel(self, index: int) -> Panel:
        columns = self.panels.columns[index]
        return Panel(columns, self.features[numbers(columns)], self.controls)

    def node(self, graph: Graph, index: int) -> TaskRef:
        """The key of a panel's model, which all outputs of this fit share."""
        part, key = self.parts[index], (f"model-{self.token}", index)
        return part.node(graph, key) if isinstance(part, Deferred) else graph.share(key, part)


def map_parts(
    fit: Fit, function: Callable[[int, Blend], Any], indices: Sequence[int] | None = None
) -> list[Any]:
    """Run `function(index, model)` for each panel, or those given: in a task where the model is deferred."""
    indices = range(len(fit.parts)) if indices is None else indices
    graph = Graph()
    tasks = {
        index: graph.add(graph.key("part", index), function, index, fit.node(graph, index))
        for index in indices
        if isinstance(fit.parts[index], Deferred)
    }
    report = partial(advance, "panels", total=len(tasks))
    threads = min(fit.plan["threads"], current().threads) if tasks else 1
    found = graph.compute(list(tasks.values()), threads, list(tasks.values()), report) if tasks else []
    results = dict(zip(tasks, found, strict=True))
    return [
        results[index] if isinstance(part := fit.parts[index], Deferred) else function(index, part)
        for index in indices
    ]
