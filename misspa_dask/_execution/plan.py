"""The plan: orientation, windows, blocks and memory, from the shape and the workers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.utils import format_bytes

from misspa_dask._em.rows import sample_size, stripe_rows
from misspa_dask._errors import MisspaError
from misspa_dask._execution.bundling import bundles
from misspa_dask._execution.resources import (
    IDLE_WORKER,
    USABLE_SHARE,
    Resources,
    room_for_tasks,
    this_process,
)
from misspa_dask._execution.windows import RESIDENT_CELLS, Windows
from misspa_dask._models.catalogue import lead_model, models_of
from misspa_dask._models.method import Method
from misspa_dask._models.mixture import mixture_memory

_SMALL_WINDOW = 2**21
_SMALLEST_BLOCK = 2**18
_ROWS_TO_PAY = 1024
"""Each block also costs work that grows with the square of its width, whatever its rows."""
_LARGE_JOB = 2**25
_CELLS_FOR_THREADS = 2**14
"""A smaller window's time goes to Python itself, where threads only hinder each other."""
_TILE_COPIES = 6
_KEPT_COPIES = 3
_MOST_KEPT = 2**29
_COSTLY_REREADS = 8


@dataclass(frozen=True)
class Plan:
    shape: tuple[int, int]
    method: Method
    windows: Windows
    wide: bool
    resident: bool
    """Whether one task fits a whole window; otherwise waves of row blocks do."""
    on_demand: bool
    """Whether the models are as large as their data, so that a single use fits them as it fills."""
    block_rows: int
    threads: int
    task_memory: int
    resources: Resources
    rereads: float
    """How many times a pass decodes each stored chunk."""

    @property
    def is_large(self) -> bool:
        """Whether a cluster pays for its start."""
        return self.shape[0] * self.shape[1] > _LARGE_JOB

    @property
    def models_are_large(self) -> bool:
        """Whether the driver should not hold them all."""
        n, p = self.shape
        if lead_model(self.method).sweeps:
            return self.is_large
        # A wide model holds its data, and each feature's candidates and coefficients.
        return self.on_demand and (not self.wide or p * (6 * n + 1300) > _MOST_KEPT // 4)

    @property
    def blocks(self) -> list[range]:
        return pieces(range(self.shape[0]), self.block_rows)

    @property
    def block_shape(self) -> tuple[int, int]:
        return self.block_rows, max(self.windows.widths)

    def in_tasks(self, blocks: list[range], reads_in_turn: bool) -> list[list[range]]:
        """A task that is handed all its tiles at once has room for only one."""
        if not reads_in_turn:
            return [[block] for block in blocks]
        return bundles(blocks, self.threads * self.resources.workers, len(blocks))

    def as_dict(self) -> dict[str, Any]:
        n, p = self.shape
        width = self.windows.widest
        return {
            "samples": n,
            "features": p,
            "orientation": "wide" if self.wide else "tall" if len(self.windows) == 1 else "tall, in panels",
            # These two count windows, under the names that programs already read.
            "panels": len(self.windows),
            "panel_features": width,
            "blocks": len(self.blocks),
            "block_rows": self.block_rows,
            "waves": None
            if self.method.literal
            else self.method.waves or 1
            if self.wide
            else self.method.schedule(None).count(n, width),
            "passes": ("survey, " if lead_model(self.method).sweeps else "survey, sample, ")
            + ("one a window" if self.resident else "one a cycle")
            + ", fill",
            "task_memory": self.task_memory,
            "workers": self.resources.workers,
            "threads": self.threads,
            "worker_memory": self.resources.memory,
        }

    def describe(self) -> str:
        facts = self.as_dict()
        where = "this process" if self.resources.in_process else f"{facts['workers']} worker(s)"
        schedule = "one pattern at a time" if self.method.literal else f"{facts['waves']} wave(s) a cycle"
        holding = f", with T {'implicit' if self.wide else 'explicit'}"
        if lead_model(self.method).sweeps:
            holding, schedule = ", along the genome", "one task fits a window"
        lines = [
            f"Plan for {facts['samples']:,} samples x {facts['features']:,} features:",
            f"  orientation  {facts['orientation']}{holding}",
            f"  windows      {facts['panels']:,} of up to {facts['panel_features']:,} features",
            f"  blocks       {facts['blocks']:,} of up to {self.block_rows:,} rows; {schedule}",
            f"  passes       {facts['passes']}",
            f"  memory       about {format_bytes(self.task_memory)} a task, on {where} with "
            f"{self.threads} thread(s) and {format_bytes(self.resources.memory)}",
        ]
        if self.is_large and self.rereads >= _COSTLY_REREADS:
            lines.append(
                f"  chunks       each is decoded about {self.rereads:.0f} times a pass; "
                "a store with smaller, squarer chunks would be faster"
            )
        return "\n".join(lines)


def pieces(span: range, size: int) -> list[range]:
    return [range(start, min(start + size, span.stop)) for start in range(span.start, span.stop, size)]


def _model_memory(n: int, width: int, method: Method, wide: bool, censored: bool) -> int:
    """Bytes that the largest task needs besides its tile. The counts are of arrays alive at once."""
    models = models_of(method, wide)
    if wide:
        mixture = mixture_memory(n, width) if censored else 0
        return max(model.wide_memory(n, width, method) for model in models) + mixture + 2**25
    sample = n if method.literal or models[0].sweeps else min(n, sample_size(width))
    return max(model.tall_memory(sample, width) for model in models) + 2**24


def make_plan(
    shape: tuple[int, int],
    dtype: np.dtype,
    chunks: tuple[int, int] | None,
    method: Method,
    windows: Windows,
    wide: bool,
    resources: Resources,
    fitting: bool = True,
    censored: bool = False,
) -> Plan:
    """Raises an error, before any work, if the job cannot fit."""
    n, width, itemsize = shape[0], max(windows.model_widths), np.dtype(dtype).itemsize
    # Every window's T, on the driver and again on the scheduler.
    sweeps = lead_model(method).sweeps
    kept = (
        0
        if wide or sweeps or len(windows) == 1
        else _KEPT_COPIES * 8 * sum(one**2 for one in windows.model_widths)
    )
    on_demand = wide or (kept > _MOST_KEPT and n * width <= RESIDENT_CELLS)
    resident = on_demand or sweeps or method.literal or n * width <= _SMALL_WINDOW
    if fitting and not on_demand and kept > _MOST_KEPT and kept > (driver := this_process().memory):
        raise MisspaError(
            f"The models of {len(windows):,} windows need about {format_bytes(kept)} in this process, "
            f"which has {format_bytes(driver)}. Start the job where there is more memory, choose narrower "
            "panels (panels=, --panels), or fill part of the features at a time."
        )
    # A wide model has few rows however many it is applied to.
    model_rows = n if fitting else min(n, RESIDENT_CELLS // width, 2048) if wide else 0
    model = _model_memory(model_rows, width, method, wide, censored)
    decoding = 0 if chunks is None else 2 * chunks[0] * chunks[1] * itemsize
    row_bytes = _TILE_COPIES * width * itemsize
    wanted = max(stripe_rows(n, width), _SMALLEST_BLOCK // width, min(width, _ROWS_TO_PAY))
    rows = max(model_rows, 1) if wide else min(n, wanted)
    fewest = rows if wide else min(rows, max(_SMALLEST_BLOCK // width, 1))
    least = max(model, fewest * row_bytes) + decoding

    room = room_for_tasks(resources.memory)
    threads = resources.threads
    if resources.in_process:
        threads = max(min(threads, room // least), 1) if n * width >= _CELLS_FOR_THREADS else 1
    if least * threads > room:
        raise MisspaError(_refusal(least, decoding, width, method, resources, threads))
    if sweeps:
        # A stored chunk tends to hold all the samples, so it is read for as many as there is room for.
        rows = max((room // threads - decoding) // row_bytes, fewest)
    elif not wide:
        most = max((room // threads - decoding - 8 * 12 * width * width) // row_bytes, fewest)
        rows = min(rows, most)
        if chunks is not None and chunks[0] <= min(most, 4 * rows):
            rows = max(rows // chunks[0], 1) * chunks[0]
        elif rows < n and rows > 64:
            rows -= rows % 64
    rereads = 1.0 if chunks is None else max(chunks[0] / rows, 1) * max(chunks[1] / width, 1)
    memory = max(model, min(rows, n) * row_bytes) + decoding
    return Plan(
        shape, method, windows, wide, resident, on_demand, min(rows, n), threads, memory, resources, rereads
    )


def _refusal(task: int, decoding: int, width: int, method: Method, resources: Resources, threads: int) -> str:
    needed = int((task * threads + IDLE_WORKER) / USABLE_SHARE)
    holder = "this process" if resources.in_process else "each worker"
    remedies = ["give the workers more memory (--memory-limit)"]
    if threads > 1:
        remedies.append(f"give them fewer than {threads} threads")
    if 2 * decoding > task:
        cause = f"one stored chunk takes {format_bytes(decoding // 2)} and is decoded whole"
        remedies.append("store the input in smaller chunks")
    elif method.literal:
        cause = "one task holds the whole matrix when patterns are taken one at a time"
        remedies.append("use schedule='waves'")
    elif lead_model(method).sweeps:
        cause = f"a task holds all the samples' calls in a window of {width:,} variants"
        remedies.append("fill groups of samples apart (groups=, --groups)")
    elif method.needs_whole_t:
        cause = f"this method holds several {width:,} x {width:,} matrices"
        remedies.append("use method='auto' or a screened MissPALasso, which work in windows")
    else:
        cause = f"a task works on a window of {width:,} features"
        remedies.append("choose narrower panels (panels=, --panels)")
    return (
        f"This job needs about {format_bytes(needed)} in {holder}, which has "
        f"{format_bytes(resources.memory)}: {cause}. Either {', or '.join(remedies)}."
    )
