"""What speaks for each genotype of a gap, besides the haplotypes. Held-out calls weigh these clues."""

import numpy as np

from misspa_dask._kinds.call import DOSAGES, hardy_weinberg

_POOLED_CALLS = 10
"""What the equilibrium counts for, beside a variant's own calls."""
_LEFT_TO_CHANCE = 0.02
"""The share of its odds by frequency that a genotype keeps whatever a model says, for a finite logarithm."""


def clues(
    z: np.ndarray, gaps: np.ndarray, law: np.ndarray, means: np.ndarray, counts: np.ndarray, samples: int
) -> np.ndarray:
    """(clues, gaps, 3) log odds, for the `gaps` of the dosages `z`. Saved weights fix their order.

    `law` is the haplotypes', and `means` (predictions, gaps) are other models' expected dosages. `counts`
    (variants, 3) are the calls of each dosage among the `samples` of the fit. The clues are:

    - the variant's own mix of genotypes, and the sample's share of heterozygous calls;
    - the law and the equilibrium, each times the variant's share of gaps, in which haplotypes copy guesses;
    - each prediction twice: as the sample's own allele frequency, and as the dosage with normal noise.
    """
    (sample, variant), calls = np.nonzero(gaps), counts.sum(axis=1)
    frequency = (counts @ DOSAGES + 0.5) / (2 * calls + 1)
    even = hardy_weinberg(frequency)
    outbred = min((counts[:, 1].sum() + 1) / (even[:, 1] @ calls + 1), 1)
    mix = (counts + _POOLED_CALLS * hardy_weinberg(frequency, outbred)) / (calls + _POOLED_CALLS)[:, None]
    mixed = ((z == 1).sum(axis=1) + 1) / (np.where(z >= 0, mix[:, 1], 0).sum(axis=1) + 1)
    guessed = 1 - calls[variant, None] / samples
    found = [
        np.log(mix / even)[variant],
        np.outer(np.log(mixed)[sample], DOSAGES == 1),
        guessed * np.log(law / even[variant] + _LEFT_TO_CHANCE),
        guessed * np.log(even)[variant],
    ]
    frequency, outbred = frequency[variant], np.minimum(outbred * mixed, 1)[sample]
    plain, distance = hardy_weinberg(frequency, outbred), (DOSAGES - 2 * frequency[:, None]) ** 2
    for mean in means.clip(0, 2):
        own = hardy_weinberg(mean / 2 + _LEFT_TO_CHANCE * (frequency - mean / 2), outbred)
        found += [np.log(own / plain), distance - (DOSAGES - mean[:, None]) ** 2]
    return np.array(found)
