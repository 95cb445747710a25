"""Small populations whose haplotypes are mosaics of a few founders, as datasets and as VCF text."""

import numpy as np
import xarray as xr

DIMS = ("variants", "samples", "ploidy")


def mosaics(variants=200, samples=100, seed=0, founders=6, switch=0.01):
    """Complete calls (variants, samples, 2)."""
    rng = np.random.default_rng(seed)
    ancestors = rng.random((variants, founders)) < rng.uniform(0.1, 0.7, (variants, 1))
    segment = np.cumsum(rng.random((variants, 2 * samples)) < switch, axis=0)
    copied = np.take_along_axis(rng.integers(founders, size=(variants + 1, 2 * samples)), segment, axis=0)
    return np.take_along_axis(ancestors, copied, axis=1).reshape(variants, samples, 2).astype(np.int8)


def hide(calls, share=0.05, seed=1):
    hidden = np.random.default_rng(seed).random(calls.shape[:2]) < share
    return np.where(hidden[..., None] & (calls >= 0), np.int8(-1), calls), hidden


def dosages(calls):
    """Samples by variants, with NaN for the gaps."""
    return np.where((calls < 0).any(axis=2), np.nan, calls.sum(axis=2)).T


def dataset(calls, contig=None, position=None):
    variants, samples = calls.shape[:2]
    alleles = np.where(np.arange(4) <= np.maximum(calls.max(axis=(1, 2)), 1)[:, None], list("ACGT"), "")
    return xr.Dataset(
        {
            "call_genotype": (DIMS, calls, {"description": "calls"}),
            "call_genotype_mask": (DIMS, calls < 0),
            "call_genotype_phased": (DIMS[:2], np.ones((variants, samples), bool)),
            "variant_contig": ("variants", np.zeros(variants, np.int8) if contig is None else contig),
            "variant_position": (
                "variants",
                10 * np.arange(1, variants + 1) if position is None else position,
            ),
            "variant_allele": (("variants", "alleles"), alleles.astype(object)),
            "sample_id": ("samples", np.array([f"S{i}" for i in range(samples)], object)),
        }
    )


def wrong(filled, truth, hidden):
    return np.mean((np.sort(filled, axis=2) != np.sort(truth, axis=2)).any(axis=2)[hidden])


def vcf_text(contig, calls, alternates, contigs):
    """With a depth for each call. Every other sample is phased."""
    lines = [
        "##fileformat=VCFv4.3",
        *(f"##contig=<ID={name}>" for name in contigs),
        '##INFO=<ID=DP,Number=1,Type=Integer,Description="Depth">',
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        '##FORMAT=<ID=DP,Number=1,Type=Integer,Description="Depth">',
        "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
        + "\t".join(f"S{i}" for i in range(calls.shape[1])),
    ]
    for v, (row, count) in enumerate(zip(calls, alternates, strict=True)):
        cells = [
            "|/"[i % 2].join("." if a == -1 else str(a) for a in call if a != -2) + f":{(v + i) % 40}"
            for i, call in enumerate(row)
        ]
        fixed = (
            contig,
            10 * v + 5,
            f"rs{v}",
            "A",
            ",".join("CGT"[:count]) or ".",
            30,
            "PASS",
            f"DP={v}",
            "GT:DP",
        )
        lines.append("\t".join([*map(str, fixed), *cells]))
    return "\n".join(lines) + "\n"
