"""Fill a labelled genomic data set: genotype dosages, variants by samples, laid out as sgkit does."""

import numpy as np
import xarray as xr

import misspa_dask  # noqa: F401  (adds the accessor `.misspa`)


def genotypes(variants: int = 120, samples: int = 300) -> xr.Dataset:
    """Each haplotype mostly repeats its previous allele, so that neighbouring variants are linked."""
    rng = np.random.default_rng(0)
    switches = rng.random((variants, samples, 2)) < 0.04
    alleles = (rng.integers(0, 2, (samples, 2)) + switches.cumsum(axis=0)) % 2
    return xr.Dataset(
        {
            "call_dosage": (("variants", "samples"), alleles.sum(axis=-1).astype(np.int8)),
            "variant_contig": ("variants", np.repeat([0, 1], variants // 2)),
            "sample_id": ("samples", [f"S{number}" for number in range(samples)]),
        }
    )


def main() -> None:
    truth = genotypes()
    uncalled = np.random.default_rng(1).random(truth["call_dosage"].shape) < 0.05
    calls = truth.assign(call_dosage=truth["call_dosage"].where(~uncalled, -1)).chunk(variants=60)

    filled = calls.misspa.impute(
        sample_dim="samples", missing_values=-1, panels="variant_contig", min_value=0, max_value=2
    )

    right = (filled["call_dosage"].round() == truth["call_dosage"]).values[uncalled].mean()
    print(filled)
    print(f"Genotypes recovered: {right:.2f}")


if __name__ == "__main__":
    main()
