"""Writing a matrix without filling it: that of another file, or a simulated one."""

import logging
from contextlib import closing
from typing import Unpack

from misspa_dask._data.bare import BareMatrix
from misspa_dask._data.document import Filled, WriteOptions
from misspa_dask._data.formats.writing import write_document
from misspa_dask._errors import MisspaError
from misspa_dask._estimators import options as checks
from misspa_dask._estimators.splitting import as_cells
from misspa_dask._evaluation.simulated import simulated
from misspa_dask._execution.progress import silent
from misspa_dask._options.declaring import settled, with_keywords
from misspa_dask._options.files import ConvertOptions, Overwriting, SimulateOptions
from misspa_dask._options.reading import Path
from misspa_dask._storage.location import Location, redact
from misspa_dask._storage.output import check_target
from misspa_dask._workflow.opening import open_input
from misspa_dask._workflow.options import Options, path_of
from misspa_dask._workflow.signals import exiting_on_signals

logger = logging.getLogger("misspa_dask")


@with_keywords()
def convert_file(source: Path, destination: Path, **options: Unpack[ConvertOptions]) -> None:
    """Write a file's matrices, with their gaps and labels, in another format, as `misspa convert` does."""
    source, destination = path_of("source", source), path_of("destination", destination)
    given = Options("convert_file", options)
    reading, overwrite = given.reading(destination), given.of(Overwriting)["overwrite"]
    given.finish()
    writing = WriteOptions(overwrite, storage_options=reading.storage_options, progress=reading.progress)
    check_target(destination, [source], overwrite=overwrite, storage_options=reading.storage_options)
    with exiting_on_signals(), closing(open_input(source, reading, masks=True)) as document:
        results = [Filled(as_cells(matrix.values)) for matrix in document.matrices]
        write_document(document, destination, results, writing)
    logger.info("Wrote %s.", redact(destination))


@with_keywords()
def simulate_file(destination: Path, **options: Unpack[SimulateOptions]) -> None:
    """Write one of the paper's four models at any size, block by block, as `misspa simulate` does."""
    given = settled(simulate_file, options)
    model = checks.one_of("model", given["model"], (1, 2, 3, 4))
    dtype = checks.one_of("dtype", given["dtype"], ("float32", "float64"))
    samples, features = (checks.whole(name, given[name]) for name in ("samples", "features"))
    missing, seed, truth = given["missing"], given["seed"], given["truth"]
    writing = WriteOptions(given["overwrite"], progress=given["progress"] or silent)
    if not 0 <= missing < 1 or seed < 0:
        raise MisspaError("--missing must be at least 0 and below 1, and --seed at least 0.")
    shares = {path_of("destination", destination): missing}
    if truth is not None:
        if Location.of(truth) == Location.of(destination):
            raise MisspaError("--truth names the output itself. Give it another path.")
        shares[path_of("truth", truth)] = 0.0
    for target in shares:
        check_target(target, overwrite=writing.overwrite)
    with exiting_on_signals():
        for target, share in shares.items():
            values = simulated(model, samples, features, share, seed, dtype)
            write_document(BareMatrix(values), target, [Filled(values)], writing)
            logger.info(
                "Wrote %s x %s of model %d to %s.", f"{samples:,}", f"{features:,}", model, redact(target)
            )
