"""Writing a matrix without filling it: that of another file, or a simulated one."""

import logging
from contextlib import closing
from typing import Any

from misspa_dask._data.bare import BareMatrix
from misspa_dask._data.document import Filled, WriteOptions
from misspa_dask._data.formats.writing import write_document
from misspa_dask._errors import MisspaError
from misspa_dask._estimators import options as checks
from misspa_dask._estimators.splitting import as_cells
from misspa_dask._evaluation.simulated import simulated
from misspa_dask._execution.progress import Listener, silent
from misspa_dask._storage.location import Location, redact
from misspa_dask._storage.output import check_target
from misspa_dask._workflow.opening import open_input
from misspa_dask._workflow.options import Options, Path, path_of
from misspa_dask._workflow.signals import exiting_on_signals

logger = logging.getLogger("misspa_dask")


def convert_file(source: Path, destination: Path, *, overwrite: bool = False, **options: Any) -> None:
    """Write a file's matrices, with their gaps and labels, in another format, as `misspa convert` does.

    The options are those of `open_file`.
    """
    source, destination = path_of("source", source), path_of("destination", destination)
    given = Options("convert_file", options)
    reading = given.reading(destination)
    given.finish()
    writing = WriteOptions(overwrite, storage_options=reading.storage_options, progress=reading.progress)
    check_target(destination, [source], overwrite=overwrite, storage_options=reading.storage_options)
    with exiting_on_signals(), closing(open_input(source, reading)) as document:
        results = [Filled(as_cells(matrix.values)) for matrix in document.matrices]
        write_document(document, destination, results, writing)
    logger.info("Wrote %s.", redact(destination))


def simulate_file(
    destination: Path,
    *,
    model: int = 4,
    samples: int = 1000,
    features: int = 100,
    missing: float = 0.1,
    seed: int = 0,
    dtype: str = "float32",
    truth: Path | None = None,
    overwrite: bool = False,
    progress: Listener = silent,
) -> None:
    """Write one of the paper's four models at any size, block by block, as `misspa simulate` does.

    `missing` is the share of gaps, and `truth` a further file for the same matrix without them.
    """
    checks.one_of("model", model, (1, 2, 3, 4))
    checks.one_of("dtype", dtype, ("float32", "float64"))
    shape = checks.whole("samples", samples), checks.whole("features", features)
    if not 0 <= missing < 1 or seed < 0:
        raise MisspaError("--missing must be at least 0 and below 1, and --seed at least 0.")
    shares = {path_of("destination", destination): missing}
    if truth is not None:
        if Location.of(truth) == Location.of(destination):
            raise MisspaError("--truth names the output itself. Give it another path.")
        shares[path_of("truth", truth)] = 0.0
    for target in shares:
        check_target(target, overwrite=overwrite)
    with exiting_on_signals():
        for target, share in shares.items():
            values = simulated(model, *shape, share, seed, dtype)
            write_document(
                BareMatrix(values), target, [Filled(values)], WriteOptions(overwrite, progress=progress)
            )
            logger.info(
                "Wrote %s x %s of model %d to %s.", f"{samples:,}", f"{features:,}", model, redact(target)
            )
