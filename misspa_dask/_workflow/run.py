"""What imputing and applying share: from the options to matrices ready for work, and on to the outputs."""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

from misspa_dask._data.document import Document, Filled, LabelledMatrix, WriteOptions
from misspa_dask._data.formats.writing import check_target_format, output_paths, write_document
from misspa_dask._errors import MisspaError
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._estimators.keys import Keys
from misspa_dask._estimators.options import NOT_FOR_CALLS, confidence, shifts, whole
from misspa_dask._estimators.splitting import not_empty
from misspa_dask._execution.resources import active_client
from misspa_dask._execution.runtime import Runtime
from misspa_dask._execution.source import Source
from misspa_dask._execution.tasks import without_distributed
from misspa_dask._options.files import Running
from misspa_dask._storage.fingerprint import fingerprint
from misspa_dask._storage.location import Location, redact
from misspa_dask._storage.sharing import StorageCheck
from misspa_dask._version import __version__
from misspa_dask._workflow.opening import open_input
from misspa_dask._workflow.options import Options, identifying_options, path_of
from misspa_dask._workflow.planning import MatrixPlan, Planner, plan_job
from misspa_dask._workflow.shared_storage import needs
from misspa_dask._workflow.stacking import check_stackable, write_stacked
from misspa_dask._workflow.work_folder import WorkFolder
from misspa_dask._workflow.workers import workers_for_job

_LOADED_SHARE = 1 / 8  # of the memory, for a small matrix together with its outputs
_RECORDED = ("method", "settings", "choices", "mechanism", "scale", "held_out_error", "mean_fill_error")

logger = logging.getLogger("misspa_dask")


class FileRun(ExitStack):
    """Holds the output's lock, the open input and the cluster, until the block ends."""

    folder: WorkFolder
    document: Document
    """The input, with its matrices ready for work."""
    runtime: Runtime

    def __init__(
        self,
        source: str,
        target: str,
        given: Options,
        estimator: BaseImputer,
        groups: Any,
        keys: Keys,
    ) -> None:
        """Takes the options that are left in `given`."""
        super().__init__()
        self._source, self._target, self._started = source, target, time.monotonic()
        wanted: Running = given.of(Running)
        wanted["draws"] = whole("draws", wanted["draws"] or 0, 0)
        if wanted["interval"] is not None:
            wanted["interval"] = confidence("interval", wanted["interval"])
        if wanted["shift"] is not None and not wanted["draws"]:
            raise MisspaError("--shift moves the draws, and none is asked for. Add --draws, such as 20.")
        self._wanted = wanted
        self._stacked = None if wanted["stacked"] is None else path_of("stacked", wanted["stacked"])
        self._scratch_is_named = given.peek("scratch") is not None
        self._reading, self._placement = given.reading(target, estimator), given.placement()
        self._reading = replace(self._reading, **estimator._known_columns(groups, *keys.values()))
        self._with_keys = partial(estimator._with_keys, keys=keys)
        self.storage_options = self._reading.storage_options
        given.finish()
        if wanted["resume"] and wanted["no_checkpoint"]:
            raise MisspaError("--resume needs checkpoints. Leave out --no-checkpoint.")

    def start(
        self,
        action: str,
        settings: Mapping[str, Any],
        planner: Planner,
        inputs: Sequence[str] = (),
        extras: Sequence[str] = (),
        model: str | None = None,
    ) -> dict[str, Any] | None:
        """Get ready for work and return None, or return the result of a dry run or of a finished job.

        `action` and `settings` identify the job. `inputs` are read besides the source, and `extras` are
        written besides the target, the `model` among them. All that can be refused without a worker is
        refused before one starts.
        """
        stacked = [] if self._stacked is None else [self._stacked]
        extras = [*extras, *stacked]
        wanted, reading, self._extras = self._wanted, self._reading, extras
        self.enter_context(without_distributed())
        further = bool(wanted["standard_error"]), bool(wanted["mask"]), wanted["draws"]
        later = [
            (name, repr(wanted.get(name))) for name in ("interval", "shift") if wanted.get(name) is not None
        ]
        digest = fingerprint(action, dict(settings), identifying_options(reading), *further, *stacked, *later)
        writing = WriteOptions(
            wanted["overwrite"],
            wanted["resume"],
            storage_options=self.storage_options,
            progress=reading.progress,
        )
        self.folder = folder = WorkFolder(self._target, [self._source, *inputs], digest, writing)
        folder.check([self._target, *extras], replacing=wanted["resume"] or wanted["dry_run"])
        if not wanted["dry_run"]:
            self.enter_context(folder.locked(checkpointing=not wanted["no_checkpoint"]))
            # As when a batch job is queued once too often.
            if wanted["resume"] and (record := folder.finished_record(extras)) is not None:
                logger.info("%s is already finished.", folder.target)
                return {
                    **{key: record.get(key) for key in _RECORDED},
                    "outputs": [],
                    "already_finished": True,
                }
            folder.check([self._target, *extras])
        matrices = self._open()
        folder.check([*self._outputs, *extras], replacing=wanted["dry_run"])

        placement = self._placement
        if placement.scheduler:
            self.enter_context(workers_for_job(placement))
        plans = plan_job(placement, matrices, planner)
        if wanted["dry_run"]:
            entries = [{"name": m.name, **plan.as_dict()} for m, plan in zip(matrices, plans, strict=True)]
            return {**entries[0], "matrices": entries}
        may_be_remote = placement.cluster or active_client() is not None
        if not placement.scheduler and not (workers := plans[0].plan.resources).in_process:
            self.enter_context(workers_for_job(placement, workers))
        progress = reading.progress
        if may_be_remote:
            names = filter(None, (self._source, self._target, model))
            places = [Location.of(name, self.storage_options) for name in names]
            progress = StorageCheck(needs(self._input, plans, wanted, places), progress)
        self.runtime = Runtime(folder.checkpoint, progress, scratch=self._input.scratch)
        self.document = self._input.with_matrices(list(map(self._ready, matrices, plans)))
        self.document.warnings = ()  # they were given when it was opened
        return None

    def results(self, estimator: BaseImputer, groups: Any = None) -> list[Filled]:
        wanted, document = self._wanted, estimator._open(self.document, groups)
        names = ["values", *(name for name in ("standard_error", "mask", "draws") if wanted.get(name))]
        names += ["probabilities"] * document.from_probabilities
        names += ["lower", "upper"] * bool(wanted["interval"])
        asked = wanted["draws"], True, wanted["interval"] or 0.9, wanted["shift"]
        cells = [estimator._cells(document, name, groups, self.runtime, *asked) for name in names]
        return [Filled(**dict(zip(names, own, strict=True))) for own in zip(*cells, strict=True)]

    def write(self, results: Sequence[Filled], estimator: BaseImputer) -> dict[str, Any]:
        """Return the estimator's summary, with the names of the outputs and the time taken."""
        summary = estimator.summary_
        recorded = {key: summary[key] for key in _RECORDED if key in summary}
        provenance = {"version": __version__, **recorded, "job": self.folder.job}
        if self._stacked is not None:
            write_stacked(self.document, self._stacked, results[0].draws, self.folder.begin(self._stacked))
            results = [replace(results[0], draws=None)]
        options = replace(self.folder.begin(*self._outputs), provenance=provenance)
        write_document(self._input, self._target, results, options)
        return {
            **summary,
            "outputs": [redact(name) for name in (*self._outputs, *self._extras)],
            "seconds": time.monotonic() - self._started,
            "already_finished": False,
        }

    def _open(self) -> list[LabelledMatrix]:
        wanted, options = self._wanted, self._reading
        if not self._scratch_is_named and self.folder.target.is_local and not wanted["dry_run"]:
            # Here the working copy of a killed run is found again, and removed.
            scratch = self.folder.location / "scratch"
            scratch.remove()
            scratch.make_folder()
            options = replace(options, scratch=scratch.url)
        self._input = document = self.enter_context(closing(open_input(self._source, options)))
        check_target_format(document, self._target)
        if self._stacked is not None:
            check_stackable(document, self._stacked, wanted["draws"])
        draws = wanted["draws"] if self._stacked is None else 0
        further = wanted["standard_error"], wanted["mask"], draws, bool(wanted["interval"])
        self._outputs = output_paths(document, self._target, *further)
        if document.from_probabilities and (wanted["interval"] or wanted["shift"]):
            raise MisspaError(NOT_FOR_CALLS)
        for matrix in document.matrices:
            shifts(wanted["shift"], matrix)
        return [not_empty(matrix) for matrix in self._with_keys(document).matrices]

    def _ready(self, matrix: LabelledMatrix, planned: MatrixPlan) -> LabelledMatrix:
        """Make a stored matrix quick to read many times."""
        values, wanted, copy, resources = matrix.values, self._wanted, planned.copy, planned.plan.resources
        if not isinstance(values, Source):
            return matrix
        arrays = (
            2 + wanted["standard_error"] + wanted["mask"] + 2 * (wanted["draws"] + bool(wanted["interval"]))
        )
        size = values.shape[0] * values.shape[1] * values.dtype.itemsize
        if resources.in_process and arrays * size <= _LOADED_SHARE * resources.memory:
            return replace(matrix, values=values.read(slice(None), slice(None)))
        if copy is None:
            return matrix
        logger.info("%s", copy.describe())
        folder = self.folder.location / f"regrouped-{fingerprint(self.folder.job, matrix.name)[:16]}"
        return replace(matrix, values=copy.copy_to(folder, self._reading.progress))
