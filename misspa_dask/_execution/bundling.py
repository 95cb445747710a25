"""Fewer, longer tasks spare the scheduler, as long as there are enough to even out the load."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import dask.core
from dask.task_spec import Task, TaskRef

Item = TypeVar("Item")

_TASKS_A_THREAD = 8
_MOST_A_TASK = 8
_LARGEST_PIECE = 32
"""The most tasks in a piece of work that is bundled. A result with more users than that is shared."""


def bundles(items: list[Item], threads: int, total: int) -> list[list[Item]]:
    """The items are among `total` that run together, and `threads` counts those of all workers."""
    size = min(max(total // (_TASKS_A_THREAD * threads), 1), _MOST_A_TASK)
    return [items[start : start + size] for start in range(0, len(items), size)]


@dataclass(frozen=True)
class _Piece:
    """Tasks that need nothing from the rest of the graph but shared results, and give it nothing."""

    tasks: dict[Any, Any]
    wanted: list[Any]


@dataclass(frozen=True, repr=False)
class _InTurn:
    pieces: list[_Piece]
    names: list[Any]

    def __dask_tokenize__(self) -> str:
        """The keys say what the tasks are. Dask would pickle each to find out, at a millisecond a block."""
        return repr([piece.wanted for piece in self.pieces])

    def __call__(self, *shared: Any) -> None:
        for piece in self.pieces:
            dask.core.get(piece.tasks, piece.wanted, dict(zip(self.names, shared, strict=True)))


def bundled(
    graph: Mapping[Any, Any], keys: Sequence[Any], threads: int
) -> tuple[dict[Any, Any], dict[Any, int]]:
    """Join tasks that are run for their effects. Returns a graph, and how many `keys` each new one is for.

    Pieces that share the same results, such as the blocks of one panel, run in turn within a task,
    which therefore needs the memory of one piece. `graph` is a Dask array's, once optimised.
    """
    tasks, counts = dict(graph), dict.fromkeys(keys, 1)
    alike: dict[frozenset[Any], list[_Piece]] = defaultdict(list)
    for piece in _pieces(graph, keys):
        needed = frozenset().union(*(task.dependencies for task in piece.tasks.values()))
        alike[needed.difference(piece.tasks)].append(piece)
    # A piece that shares nothing may be a whole panel with its model, which is task enough.
    alike.pop(frozenset(), None)
    total = sum(map(len, alike.values()))
    for shared, pieces in alike.items():
        for bundle in bundles(pieces, threads, total):
            if len(bundle) > 1:
                for piece in bundle:
                    for key in piece.tasks:
                        del tasks[key]
                        counts.pop(key, None)
                first, names = bundle[0].wanted[0], list(shared)
                key = (f"bundled-{first[0]}", *first[1:])
                tasks[key] = Task(key, _InTurn(bundle, names), *map(TaskRef, names))
                counts[key] = sum(len(piece.wanted) for piece in bundle)
    return tasks, counts


def _pieces(graph: Mapping[Any, Any], keys: Sequence[Any]) -> Iterator[_Piece]:
    users = Counter(key for task in graph.values() for key in task.dependencies)
    shared = _reach([key for key in graph if users[key] > _LARGEST_PIECE], graph)
    links: dict[Any, list[Any]] = {key: [] for key in graph if key not in shared}
    for key, linked in links.items():
        for needed in graph[key].dependencies:
            if needed in links:
                linked.append(needed)
                links[needed].append(key)
    wanted, seen = set(keys), set(shared)
    for key in keys:
        if key in seen:
            continue
        piece = [key]
        seen.add(key)
        for found in piece:
            piece += (fresh := [other for other in links[found] if other not in seen])
            seen.update(fresh)
        if len(piece) <= _LARGEST_PIECE:
            yield _Piece({name: graph[name] for name in piece}, [name for name in piece if name in wanted])


def _reach(keys: list[Any], graph: Mapping[Any, Any]) -> set[Any]:
    """These keys, and all that they need."""
    found, waiting = set(keys), list(keys)
    while waiting:
        fresh = [key for key in graph[waiting.pop()].dependencies if key in graph and key not in found]
        found.update(fresh)
        waiting += fresh
    return found
