"""A dataset of calls as a matrix of dosages, and the variables that its fill changes or adds."""

import math
import re
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from misspa_dask._data.arrays.labelled import DRAW, free_name
from misspa_dask._data.containers.labelled import within_memory
from misspa_dask._data.document import Document, LabelledMatrix, ReadOptions
from misspa_dask._data.genotypes import calls as blocks
from misspa_dask._data.genotypes.fields import FIELDS, array_name, checked_fields
from misspa_dask._data.genotypes.ploidy import Ploidies, find_ploidies, with_ploidies
from misspa_dask._data.genotypes.variants import Variants, as_strings, first_features
from misspa_dask._errors import MisspaError
from misspa_dask._execution.source import Cells, Matrix
from misspa_dask._warning import warn
from misspa_dask._wording import listed

CALLS, MASK, PHASED = "call_genotype", "call_genotype_mask", "call_genotype_phased"
DIMS = ("variants", "samples", "ploidy")
_COUNTS = re.compile(
    r"variant_(A[CFN](_\w+)?|MA[CF]|NS|F_MISSING)|variant_allele_(count|total|frequency)|"
    r"(variant|sample)_(call_rate|n_(called|het|hom_ref|hom_alt|non_ref))"
)
"""The arrays in which bcftools and sgkit count calls."""
_MOST_NAMED = 10


def takes_calls(dataset: xr.Dataset, options: ReadOptions, instead: Sequence[Hashable]) -> bool:
    """Whether the calls are the matrix to fill. Unless that is asked for, any of `instead` comes first."""
    if CALLS not in dataset.variables or set(dataset[CALLS].dims) != set(DIMS):
        return False
    if options.genotypes is None:
        return not options.variables and not any(name in dataset.variables for name in instead)
    return bool(options.genotypes) and set(options.variables) <= {CALLS}


class GenotypeDataset(Document):
    from_probabilities = True
    sample_dim = "samples"

    def __init__(self, dataset: xr.Dataset, options: ReadOptions) -> None:
        _check(dataset, options)
        dataset = dataset.assign(
            {name: within_memory(dataset[name]) for name in (CALLS, MASK, PHASED) if name in dataset}
        )
        self.dataset, self._options, self._fields = dataset, options, checked_fields(options.genotype_fields)
        calls = dataset[CALLS].transpose(*DIMS).data
        self._calls = calls.rechunk({2: -1}) if isinstance(calls, da.Array) else calls
        self._variants = variants = Variants(dataset, self._calls)
        self._found: list[Ploidies] = []
        """Empty until `examine` has run. The views of this document share it."""
        self._expected: Cells | None = None
        notes = {
            str(name): as_strings(note).astype(object) if note.dtype.kind in "OST" else note.to_numpy()
            for name, note in dataset.variables.items()
            if note.dims == ("samples",)
        }
        matrix = LabelledMatrix(
            "dosage",
            self._dosages(),
            notes.get("sample_id", notes.get("samples")),
            variants.labels,
            notes,
            {"variant_contig": variants.contig_names, "variant_position": variants.positions},
            contigs=variants.contigs,
            fills_empty_samples=False,
        )
        self.matrices = [matrix]
        count, samples, ploidy = calls.shape
        self.remarks = [f"Read the genotypes of {samples:,} samples at {count:,} variants."]
        self.warnings = [
            f"The input has {taken} already, so the new field is {free_name(taken, dataset.variables)}."
            for taken in map(array_name, self._fields)
            if taken in dataset.variables
        ]
        if ploidy > 2:
            self.warnings.append(
                f"The ploidy is up to {ploidy}. Above 2, the model only tells whether none, some or all of a "
                "call's alleles are alternate. min_probability (--min-probability) leaves the doubtful out."
            )

    def examine(self) -> None:
        if self._found:
            return
        (found,) = dask.compute(find_ploidies(self._calls, self._variants.contig_numbers), traverse=False)
        self._found.append(found)
        if (lacks := found.highest == 0).any():
            warn(self._about_lacks(lacks))
        if found.gaps and (stale := list(filter(_COUNTS.fullmatch, map(str, self.dataset.variables)))):
            warn(
                f"Copied as they are, and so without the filled calls: {listed(stale)}. Count again before "
                "you filter on them, as `vcztools view OUTPUT | bcftools +fill-tags` does."
            )

    def _about_lacks(self, lacks: np.ndarray) -> str:
        labels, empty = self.matrices[0].samples, np.asarray(lacks.all(axis=0))

        def named(chosen: np.ndarray) -> str:
            samples = np.flatnonzero(chosen)
            names = ", ".join(repr(str(at if labels is None else labels[at])) for at in samples[:_MOST_NAMED])
            return names + f" and {samples.size - _MOST_NAMED:,} more" * (samples.size > _MOST_NAMED)

        contigs, ids = np.flatnonzero((lacks & ~empty).any(axis=1)), self._variants.contig_ids
        parts = [f"on every contig, {named(empty)}"] if empty.any() else []
        parts += [
            f"on {str(ids[contig])!r}, {named(lacks[contig] & ~empty)}" for contig in contigs[:_MOST_NAMED]
        ]
        parts += [f"and on {contigs.size - _MOST_NAMED:,} more contigs"] * (contigs.size > _MOST_NAMED)
        return (
            "Left missing, since a sample with no call on a whole contig may lack it, as a female lacks Y: "
            f"{'; '.join(parts)}."
        )

    def _to_fill(self) -> Any:
        """The calls, with each gap in its sample's ploidy. Lazy ones stay unread."""
        if not isinstance(self._calls, da.Array):
            self.examine()
        if self._expected is None:
            found = (
                self._found[0] if self._found else find_ploidies(self._calls, self._variants.contig_numbers)
            )
            self._expected = with_ploidies(self._calls, found)
        return self._expected

    def _dosages(self) -> Matrix:
        calls, order = self._calls, self._variants.order
        if isinstance(calls, da.Array):
            chunks = self._feature_chunks(), calls.chunks[1]
            values = self._each_block(blocks.dosages, None, np.float32, chunks)
        else:
            values = blocks.dosages(calls, self._variants.alternates)
        return (values if order is None else values[order]).T

    def restore(self, cells: Sequence[Cells], field: str) -> xr.Dataset:
        """Filled values and draws stand among the other variables; errors and masks stand alone."""
        variables = self.results(cells[0], field)
        if field not in ("values", "draws"):
            return xr.Dataset(variables)
        result = self.dataset.assign(variables)
        return result.assign_coords({DRAW: np.arange(len(cells[0]))}) if field == "draws" else result

    def results(self, cells: Cells, field: str) -> dict[str, xr.Variable]:
        """One field's variables, from the engine's draws for `draws`, and else from its probabilities."""
        if field == "draws":
            draws = [self._like_calls(blocks.drawn, self._by_block(one[None])) for one in cells]
            return self._with_calls(np.stack(draws))
        cells = self._by_block(cells)
        if field == "standard_error":
            about = "Standard error of the copies of each alternate allele"
            key = "FORMAT_genotype_standard_error"
            return {CALLS: self._vectors(blocks.dosage_errors, cells, "alt_alleles", about, key)}
        if field == "probabilities":
            return {"call_GP": self._field("GP", cells)}
        filled = self._like_calls(partial(blocks.called, least=self._options.min_probability), cells)
        if field == "mask":
            attributes = {"description": "Whether the call was filled"}
            return {CALLS: xr.Variable(DIMS[:2], blocks.changed(self._calls, filled), attributes)}
        further = {
            free_name(array_name(name), self.dataset.variables): self._field(name, cells)
            for name in self._fields
        }
        return {**self._with_calls(filled), **further}

    def _with_calls(self, filled: Cells) -> dict[str, xr.Variable]:
        """The calls, and the mask and phase that go with them. Draws have a further, first axis."""
        lead, found = (DRAW,) * (filled.ndim - 3), {}
        updates = {
            CALLS: lambda _: filled,
            MASK: lambda mask: np.where(filled == self._calls, mask, filled < 0),
            PHASED: lambda phased: phased & ~blocks.changed(self._calls, filled),
        }
        for name, update in updates.items():
            if (old := self.dataset.variables.get(name)) is None:
                continue
            dims = DIMS[:2] if name == PHASED else DIMS
            data = update(old.transpose(*dims).data).astype(old.dtype, copy=False)
            new = xr.Variable((*lead, *dims), data, old.attrs, {} if lead else old.encoding)
            new = new.transpose(*lead, *old.dims)
            found[name] = new.chunk(old.chunksizes) if old.chunks else new
        return found

    def _field(self, name: str, cells: Any) -> xr.Variable:
        if name == "GP":
            return self._vectors(blocks.genotype_probabilities, cells, "genotypes", FIELDS[name], "FORMAT_GP")
        if name == "DS":
            return self._vectors(blocks.expected_dosages, cells, "alt_alleles", FIELDS[name], "FORMAT_DS")
        dim, width = self._dimension("alt_alleles", "INFO_R2")
        alternates: Any = self._variants.alternates
        work = partial(blocks.dosage_sums, width=width)
        if isinstance(self._calls, da.Array):
            down, across = self._calls.chunks[:2]
            sums = self._each_block(work, cells, float, (down, (1,) * len(across), width, 4)).sum(axis=1)
            alternates = da.from_array(alternates, (down,))
            values = da.blockwise(
                blocks.r_squared,
                "va",
                sums,
                "vak",
                alternates,
                "v",
                concatenate=True,
                meta=np.empty((0, 0), "f4"),
            )
        else:
            values = blocks.r_squared(work(self._to_fill(), alternates, cells)[:, 0], alternates)
        return xr.Variable(("variants", dim), values, {"description": FIELDS[name]})

    def _dimension(self, name: str, field: str) -> tuple[str, int]:
        """A reserved dimension and its size, or the field's own where the input's is too short."""
        most, ploidy = int(self._variants.alternates.max()), self._calls.shape[2]
        needed = math.comb(most + ploidy, ploidy) if name == "genotypes" else max(most, 1)
        size = self.dataset.sizes.get(name, needed)
        return (name, size) if size >= needed else (f"{field}_dim", needed)

    def _vectors(
        self, function: Callable[..., np.ndarray], cells: Cells, dim: str, description: str, field: str
    ) -> xr.Variable:
        dim, width = self._dimension(dim, field)
        chunks = (*self._calls.chunks[:2], width) if isinstance(self._calls, da.Array) else ()
        values = self._each_block(partial(function, width=width), cells, np.float32, chunks)
        return xr.Variable((*DIMS[:2], dim), values, {"description": description})

    def _like_calls(self, function: Callable[..., np.ndarray], cells: Cells) -> Cells:
        given = self._calls
        filled: Any = self._each_block(function, cells, given.dtype, getattr(given, "chunks", ()))
        if not isinstance(given, da.Array):
            return blocks.or_as_given(filled, given)
        return da.map_blocks(blocks.or_as_given, filled, given, meta=given._meta)

    def _feature_chunks(self) -> tuple[int, ...]:
        borders = np.cumsum([0, *self._calls.chunks[0]])
        return tuple(np.diff(first_features(self._variants.alternates)[borders]).tolist())

    def _by_block(self, cells: Any) -> Cells:
        """From the engine's (k, samples, features) to (features, samples, k), in the blocks of the calls."""
        if self._variants.order is not None:
            cells = cells[..., np.argsort(self._variants.order)]
        if not isinstance(self._calls, da.Array):
            return np.asarray(cells).T
        chunks = len(cells), self._calls.chunks[1], self._feature_chunks()
        if isinstance(cells, np.ndarray):
            return da.from_array(cells, chunks, name=False).T
        return cells.rechunk(chunks, method="tasks", threshold=2**30).T

    def _each_block(self, function: Callable[..., np.ndarray], cells: Any, dtype: Any, chunks: Any) -> Cells:
        """Call `function(calls, alternates, cells)`, lazily if they are lazy; without cells, on the input."""
        calls, given = (self._calls, ()) if cells is None else (self._to_fill(), (cells,))
        alternates = self._variants.alternates
        if not isinstance(calls, da.Array):
            return function(calls, alternates, *given)
        # A block has more features than variants, so the blocks are paired by their places alone.
        inputs = [calls, "vsp", da.from_array(alternates, calls.chunks[:1]), "v"]
        inputs += [part for array in given for part in (array, "vsk")]
        out = "vsxy"[: len(chunks)]
        return da.blockwise(
            function,
            out,
            *inputs,
            new_axes=dict(zip(out[2:], chunks[2:], strict=True)),
            adjust_chunks=dict(zip("vs", chunks, strict=False)),
            align_arrays=False,
            concatenate=True,
            meta=np.empty((0,) * len(out), dtype),
        )


class GenotypeArray(GenotypeDataset):
    """The calls alone, taken as one contig in their order."""

    def __init__(self, calls: xr.DataArray, options: ReadOptions) -> None:
        if options.genotype_fields:
            raise MisspaError("A DataArray has no room for genotype_fields. Give the whole Dataset.")
        super().__init__(calls.to_dataset(name=CALLS), options)
        self._name = calls.name

    def restore(self, cells: Sequence[Cells], field: str) -> Any:
        (result,) = super().restore(cells, field).data_vars.values()
        return result.rename(self._name)


def open_calls(data: xr.Dataset | xr.DataArray, options: ReadOptions) -> GenotypeDataset | None:
    """None where the data are not to be filled as calls."""
    if isinstance(data, xr.DataArray):
        return GenotypeArray(data, options) if options.genotypes and set(data.dims) == set(DIMS) else None
    numbers = [
        name for name, own in data.data_vars.items() if own.dtype.kind == "f" and {*DIMS[:2]} <= {*own.dims}
    ]
    # The FORMAT fields of VCF Zarr only annotate the calls.
    instead = ["call_dosage", *(name for name in numbers if not str(name).startswith("call_"))]
    return GenotypeDataset(data, options) if takes_calls(data, options, instead) else None


def _check(dataset: xr.Dataset, options: ReadOptions) -> None:
    if dataset[CALLS].dtype.kind != "i":
        raise MisspaError(
            f"{CALLS} must hold signed integers, with -1 for a missing allele, and holds "
            f"{dataset[CALLS].dtype}. If xarray has decoded a fill value, open the store with "
            "mask_and_scale=False."
        )
    if not dataset[CALLS].size:
        raise MisspaError(
            f"{CALLS} has the shape {dataset[CALLS].shape}, and so no call. Check the selection."
        )
    for name, dims in (MASK, DIMS), (PHASED, DIMS[:2]):
        if name in dataset.variables and set(dataset[name].dims) != set(dims):
            raise MisspaError(f"{name} must lie along {listed(dims)}. Correct or drop it.")
    if (
        options.sample_dim not in (None, "samples")
        or options.samples_in
        or options.columns
        or options.exclude
    ):
        raise MisspaError(
            "The samples of genotype calls lie along 'samples', and all variants are filled. Leave out "
            "sample_dim (--sample-dim), --samples-in and the choice of columns."
        )
    if set(options.markers) - {blocks.MISSING}:
        raise MisspaError(f"A missing allele of {CALLS} is -1. Leave out missing_values (--missing-value).")
