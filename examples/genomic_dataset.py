"""Fill the missing calls of a genomic data set in the layout of sgkit and VCF Zarr."""

import numpy as np
import xarray as xr

import misspa_dask


def genotypes(variants: int = 400, samples: int = 200) -> xr.Dataset:
    """Each haplotype is a mosaic of eight founders', so that neighbouring variants are linked."""
    rng = np.random.default_rng(0)
    founders = rng.random((variants, 8)) < 0.3
    segments = np.cumsum(rng.random((variants, 2 * samples)) < 0.01, axis=0)
    copied = np.take_along_axis(rng.integers(8, size=segments.shape), segments, axis=0)
    calls = np.take_along_axis(founders, copied, axis=1).reshape(variants, samples, 2).astype(np.int8)
    return xr.Dataset(
        {
            "call_genotype": (("variants", "samples", "ploidy"), calls),
            "variant_contig": ("variants", np.repeat([0, 1], variants // 2)),
            "variant_position": ("variants", np.tile(np.arange(1, variants // 2 + 1), 2)),
            "variant_allele": (("variants", "alleles"), np.tile(["A", "C"], (variants, 1))),
            "sample_id": ("samples", [f"S{number}" for number in range(samples)]),
        }
    )


def main() -> None:
    truth = genotypes()
    uncalled = np.random.default_rng(1).random(truth["call_genotype"].shape[:2]) < 0.05
    # A store from bio2zarr is opened with xr.open_zarr("calls.vcz"), and is just as lazy.
    calls = truth.assign(call_genotype=truth["call_genotype"].where(~uncalled[..., None], -1)).chunk(
        variants=100
    )

    filled = misspa_dask.impute(calls, genotypes=True, genotype_fields=["DS", "GP"])

    right = filled["call_genotype"].sum("ploidy") == truth["call_genotype"].sum("ploidy")
    print(filled)
    print(f"Genotypes recovered: {right.values[uncalled].mean():.3f}")
    print(f"Their mean probability: {filled['call_GP'].max('genotypes').values[uncalled].mean():.3f}")


if __name__ == "__main__":
    main()
