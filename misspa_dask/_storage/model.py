"""Saved models: a Zarr group of format 2, with JSON for all that is not an array.

    .zattrs             the format's name and version, and the SHA-256 of each record's .zattrs
    header/             the estimator's class, settings and labels
    fit-0/              one fit, without its windows' models
    fit-0/part-0/       one window's model

Each of these folders is a record. Its .zattrs hold its tree (see `_records`) and the shape and
SHA-256 of each of its arrays, since Zarr reads a lost chunk as zeros. The bytes of its small arrays lie
together in the array `small`: a model has several for each feature, and each would cost an object store
some requests.
"""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from misspa_dask._errors import MisspaError
from misspa_dask._execution.fit import Fit, Loadable, map_parts
from misspa_dask._records import decode, encode
from misspa_dask._storage import old_formats  # noqa: F401  (registers the migrations)
from misspa_dask._storage.chunking import choose_chunks, compressor
from misspa_dask._storage.location import Location
from misspa_dask._storage.output import WriteOptions, whole_store
from misspa_dask._storage.zarr_store import refuse_pickle, require_visible, zarr_store
from misspa_dask._version import __version__

FORMAT, VERSION = "misspa-model", 3
LOADED_BYTES = 512 * 2**20
"""A wide model up to this size is read at once. A larger one is read by the tasks, a window each."""
_SMALL_BYTES = 2**16
_GROUP = b'{"zarr_format": 2}'


def save_model(path: str, header: Any, fits: Sequence[Fit], options: WriteOptions) -> None:
    """With `options.resume`, the windows that an interrupted save of the same job wrote are kept."""
    with whole_store(path, options) as staged:
        staged.make_folder()
        _write_record(staged / "header", header)
        names = ["header"]
        for number, fit in enumerate(fits):
            folder = staged / f"fit-{number}"
            _write_record(folder, replace(fit, parts=[]))
            indices = range(len(fit.parts))
            unsaved = [index for index in indices if not (folder / f"part-{index}/.zattrs").read()]
            map_parts(fit, partial(_write_part, folder), unsaved, options.progress)
            names += [folder.name, *(f"{folder.name}/part-{index}" for index in indices)]
        digests = {name: _digest(staged.fs.cat_file((staged / name / ".zattrs").path)) for name in names}
        manifest = {"format": FORMAT, "version": VERSION, "release": __version__, "records": digests}
        (staged / ".zattrs").write(json.dumps(manifest, indent=1).encode())
        (staged / ".zgroup").write(_GROUP)


def _write_part(folder: Location, index: int, part: Any) -> None:
    require_visible(folder)
    with folder.reporting("write"):
        _write_record(folder / f"part-{index}", part)


def _write_record(folder: Location, value: Any) -> None:
    tree, arrays = encode(value)
    arrays, small = _packed(arrays)
    (folder / ".zgroup").write(_GROUP)
    for name, array in arrays.items():
        # Opened for appending, since a task that runs twice must not delete what its twin has written, and
        # as a store of its own, or Zarr would write the .zattrs that mark the record as finished.
        stored = zarr.open_array(
            zarr_store(folder / name, read_only=False),
            mode="a",
            zarr_format=2,
            shape=array.shape,
            dtype=array.dtype,
            chunks=choose_chunks(array),
            compressor=compressor(2),
            config={"write_empty_chunks": True},
        )
        if array.size:
            stored[...] = array
    described = {
        name: {"shape": array.shape, "bytes": array.nbytes, "sha256": _digest(array)}
        for name, array in arrays.items()
    }
    (folder / ".zattrs").write(json.dumps({"tree": tree, "arrays": described, "small": small}).encode())


def _packed(arrays: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The arrays to store, and for each one that is within `small` its type, shape and first byte."""
    large, places, content = {}, {}, bytearray()
    for name, array in arrays.items():
        if array.nbytes > _SMALL_BYTES or array.dtype.fields:
            large[name] = array
        else:
            places[name] = array.dtype.str, array.shape, len(content)
            content += array.tobytes()
    return large | ({"small": np.frombuffer(content, np.uint8)} if places else {}), places


def _unpacked(arrays: dict[str, np.ndarray], places: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """`frombuffer` refuses the type of Python objects."""
    return arrays | {
        name: np.frombuffer(arrays["small"], dtype, math.prod(shape), start).reshape(shape).copy()
        for name, (dtype, shape, start) in places.items()
    }


def _digest(content: bytes | np.ndarray) -> str:
    if isinstance(content, np.ndarray):
        return hashlib.sha256(np.ascontiguousarray(content).reshape(-1).view(np.uint8).data).hexdigest()
    return hashlib.sha256(content).hexdigest()


@dataclass(frozen=True)
class _Record(Loadable):
    model: Location
    name: str
    digest: str

    def attributes(self) -> dict[str, Any]:
        require_visible(self.model)
        with self.model.reporting("read"):
            content = (self.model / self.name / ".zattrs").read()
        if content is None or _digest(content) != self.digest:
            raise _damaged(self.model, f"{self.name}/.zattrs is missing or has changed")
        return json.loads(content)

    def load(self) -> Any:
        attributes, arrays = self.attributes(), {}
        store = zarr_store(self.model / self.name, read_only=True)
        for name, described in attributes["arrays"].items():
            where = f"the array {self.name}/{name}"
            with _blaming(self.model, f"{where} cannot be read"):
                stored = zarr.open_array(store, path=name, mode="r", zarr_format=2)
                refuse_pickle(stored, self.model / self.name / name)
                if list(stored.shape) != described["shape"]:
                    raise _damaged(self.model, f"{where} has the wrong shape")
                arrays[name] = np.asarray(stored[...])
                if _digest(arrays[name]) != described["sha256"]:
                    raise _damaged(self.model, f"{where} does not match its checksum")
        try:
            return decode(attributes["tree"], _unpacked(arrays, attributes.get("small", {})))
        except (KeyError, TypeError, ValueError) as error:
            raise MisspaError(
                f"The model {self.model} holds something that version {__version__} does not know ({error}). "
                "It is probably newer: upgrade misspa-dask."
            ) from None


def _damaged(model: Location, fault: str) -> MisspaError:
    return MisspaError(f"The model {model} is damaged: {fault}. Restore it from a copy, or fit it again.")


@contextmanager
def _blaming(model: Location, fault: str) -> Iterator[None]:
    try:
        yield
    except (MisspaError, MemoryError):
        raise
    except Exception as error:  # each codec has errors of its own
        raise _damaged(model, f"{fault} ({model.explain(error)})") from None


def load_model(path: str, storage_options: Mapping[str, Any] | None = None) -> tuple[Any, list[Fit]]:
    model = Location.of(path, storage_options)
    with _blaming(model, "its .zattrs cannot be read"):
        records = {name: _Record(model, name, digest) for name, digest in _manifest(model)["records"].items()}
    with _blaming(model, "its list of records is incomplete"):
        fits = []
        for number in range(sum(name.startswith("fit-") and "/" not in name for name in records)):
            fit = records[f"fit-{number}"].load()
            parts: list[Any] = [records[f"fit-{number}/part-{i}"] for i in range(len(fit.windows))]
            size = sum(array["bytes"] for part in parts for array in part.attributes()["arrays"].values())
            if size <= LOADED_BYTES or not fit.wide:
                parts = [part.load() for part in parts]
            fits.append(replace(fit, parts=parts))
        return records["header"].load(), fits


def _manifest(model: Location) -> dict[str, Any]:
    with model.reporting("read"):
        if not model.exists():
            raise MisspaError(f"The model {model} does not exist. Check the path.")
        content = (model / ".zattrs").read()
        if content is None and (model / "header").exists():
            raise _damaged(model, "its .zattrs is missing")
    manifest = json.loads(content or "{}")
    if manifest.get("format") != FORMAT:
        raise MisspaError(
            f"{model} is not a saved model. Make one with --save-model, or an estimator's save."
        )
    if manifest["version"] > VERSION:
        raise MisspaError(
            f"The model {model} has format {manifest['version']}, from the newer release "
            f"{manifest.get('release')}. This is {__version__}, which reads up to {VERSION}: upgrade it."
        )
    return manifest
