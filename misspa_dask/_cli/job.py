"""What `impute` and `apply` share: from the flags to matrices ready for work, and on to the outputs."""

import argparse
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from typing import Any

from misspa_dask._cli import cluster, reading
from misspa_dask._cli.ledger import Ledger
from misspa_dask._cli.planning import Layout, Planner, plan_job
from misspa_dask._cli.progress import say
from misspa_dask._data.document import Filled, LabelledMatrix
from misspa_dask._data.formats import check_target_format, open_document, output_paths, write_document
from misspa_dask._errors import MisspaError
from misspa_dask._estimators.base import BaseImputer
from misspa_dask._estimators.splitting import not_empty
from misspa_dask._execution.checkpoint import checkpointing_draws
from misspa_dask._execution.runtime import Runtime
from misspa_dask._execution.source import Source
from misspa_dask._execution.tasks import without_distributed
from misspa_dask._storage.fingerprint import fingerprint
from misspa_dask._storage.location import redact
from misspa_dask._version import __version__

_LOADED_SHARE = 1 / 8  # of the memory, for a small matrix together with its outputs
_RECORDED = ("method", "settings", "choices", "held_out_error", "mean_fill_error")


class Job(ExitStack):
    """Holds the output's lock, the open input and the cluster, until the block ends."""

    ledger: Ledger

    def __init__(self, args: argparse.Namespace) -> None:
        super().__init__()
        self.args, self._reading, self._started = args, reading.options(args), time.monotonic()
        self.storage = self._reading.storage_options
        if args.resume and args.no_checkpoint:
            raise MisspaError("--resume needs checkpoints. Leave out --no-checkpoint.")
        cluster.resources(args)

    def start(
        self,
        settings: Mapping[str, Any],
        planner: Planner,
        inputs: Sequence[str] = (),
        extras: Sequence[str] = (),
    ) -> list[LabelledMatrix] | None:
        """Return the matrices, or None where nothing is left to do.

        `inputs` are read besides IN, and `extras` are written besides OUT. All that can be refused
        is refused before a worker starts.
        """
        args = self.args
        self.enter_context(without_distributed())
        how = asdict(replace(self._reading, scratch=None, storage_options={}))
        how = dict(list(how.items())[:12])
        options = fingerprint(args.command, dict(settings), how, args.standard_error, args.mask, args.draws)
        self.ledger = ledger = Ledger(args, [args.input, *inputs], options, self.storage)
        ledger.check([args.output, *extras], replacing=args.resume or args.dry_run)
        if not args.dry_run:
            self.enter_context(ledger.holding())
            if args.resume and ledger.is_finished(extras):
                say(f"{ledger.target} is already finished.")
                return None
            ledger.check([args.output, *extras])
            self.enter_context(checkpointing_draws(ledger.journal))
        matrices = self._open()
        ledger.check([*self._outputs, *extras], replacing=args.dry_run)

        if args.scheduler:
            self.enter_context(cluster.connect(args, large=True))
        layouts = plan_job(args, matrices, planner)
        if args.dry_run:
            for matrix, layout in zip(matrices, layouts, strict=True):
                print(f"Variable {matrix.name}\n" * (len(matrices) > 1) + layout.describe())
            return None
        if not args.scheduler and not (workers := layouts[0].plan.resources).in_process:
            self.enter_context(cluster.connect(args, large=True, planned=workers))
        return list(map(self._ready, matrices, layouts))

    @property
    def runtime(self) -> Runtime:
        return Runtime(self.ledger.journal)

    def data(self, matrices: list[LabelledMatrix]) -> Any:
        return self._document.with_matrices(matrices)

    def results(
        self, estimator: BaseImputer, matrices: list[LabelledMatrix], groups: Any = None
    ) -> list[Filled]:
        args, data = self.args, estimator._open(self.data(matrices), groups)
        wanted = {
            "values": True,
            "standard_error": args.standard_error,
            "mask": args.mask,
            "draws": args.draws,
        }
        cells = {f: estimator._cells(data, f, groups, self.runtime, args.draws) for f in wanted if wanted[f]}
        return [Filled(**{f: cells[f][index] for f in cells}) for index in range(len(matrices))]

    def write(self, results: Sequence[Filled], estimator: BaseImputer) -> None:
        summary = estimator.summary_
        recorded = {key: summary[key] for key in _RECORDED if key in summary}
        provenance = {"version": __version__, **recorded, "job": self.ledger.name}
        options = replace(self.ledger.begin(*self._outputs), provenance=provenance)
        write_document(self._document, self.args.output, results, options)

    def summarise(self, lines: Sequence[str], extras: Sequence[str] = ()) -> None:
        if not self.args.quiet:
            names = ", ".join(redact(name) for name in (*self._outputs, *extras))
            print(*lines, f"Wrote {names} in {time.monotonic() - self._started:.1f} s.", sep="\n")

    def _open(self) -> list[LabelledMatrix]:
        args, options = self.args, self._reading
        if args.scratch is None and self.ledger.target.is_local and not args.dry_run:
            # Here the working copy of a killed run is found again, and removed.
            scratch = self.ledger.folder / "scratch"
            scratch.remove()
            scratch.make_folder()
            options = replace(options, scratch=scratch.url)
        self._document = document = self.enter_context(closing(open_document(args.input, options)))
        for remark in document.remarks:
            say(remark)
        check_target_format(document, args.output)
        self._outputs = output_paths(document, args.output, args.standard_error, args.mask, args.draws)
        return [not_empty(matrix) for matrix in document.matrices]

    def _ready(self, matrix: LabelledMatrix, layout: Layout) -> LabelledMatrix:
        """Make a stored matrix quick to read many times."""
        values, args, copy, resources = matrix.values, self.args, layout.copy, layout.plan.resources
        if not isinstance(values, Source):
            return matrix
        arrays = 2 + args.standard_error + args.mask + 2 * args.draws
        size = values.shape[0] * values.shape[1] * values.dtype.itemsize
        if resources.in_process and arrays * size <= _LOADED_SHARE * resources.memory:
            return replace(matrix, values=values.read(slice(None), slice(None)))
        if copy is None:
            return matrix
        say(copy.describe())
        folder = self.ledger.folder / f"regrouped-{fingerprint(self.ledger.name, matrix.name)[:16]}"
        return replace(matrix, values=copy.copy_to(folder))
