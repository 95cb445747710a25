"""Values such as -999 that stand for a gap, and were not declared to."""

import re
from collections.abc import Collection

import numpy as np

_CODE = re.compile(r"0|-\d0*|-?([6-9])\1+(\.\1+)?|-?99+[5-8]|-?3276[78]|255|65535|-?[\d.]+e\+\d+")
"""What people choose for a gap: round negative numbers, runs of a digit, and the ends of a type's range."""
_FAR_FOR_A_CODE, _FAR_FOR_ANY = 6.0, 20.0
"""In standard deviations of the other values."""
_FEWEST_OTHERS = 8
_MOST_NAMED = 3


def placeholders(
    count: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    minimum: np.ndarray,
    maximum: np.ndarray,
    at_minimum: np.ndarray,
    at_maximum: np.ndarray,
    but: Collection[float] = (),
) -> list[str]:
    """Warn of extremes that are repeated and far from the rest. Each array has an entry a feature."""
    seen = count > 0
    if not seen.any():
        return []
    n, mean, sd = count[seen].astype(float), mean[seen], sd[seen]
    ends, copies = np.stack([minimum[seen], maximum[seen]]), np.stack([at_minimum[seen], at_maximum[seen]])
    copies[1, ends[0] == ends[1]] = 0
    with np.errstate(all="ignore"):
        distance = _distances(n, mean, sd, ends, copies)
        # With few samples no feature shows it alone, so the whole matrix is judged as one more.
        overall = np.array([[ends[0].min()], [ends[1].max()]])
        total = np.array([[copies[ends == end].sum()] for end in overall[:, 0]])
        centre = np.average(mean, weights=n)
        spread = np.sqrt(np.average(sd**2 + (mean - centre) ** 2, weights=n))
        pooled = _distances(n.sum(keepdims=True), centre, spread, overall, total)
    found = []
    candidates = np.concatenate([ends[distance > _FAR_FOR_A_CODE], overall[pooled > _FAR_FOR_A_CODE]])
    values, votes = np.unique(candidates, return_counts=True)
    for value in values[np.argsort(-votes, kind="stable")[:100]]:
        text, here = _shortest(value), (ends == value) & (copies > 0)
        is_code = bool(_CODE.fullmatch(text)) and (value <= 0 or value >= 99)
        far = here & (distance > (_FAR_FOR_A_CODE if is_code else _FAR_FOR_ANY))
        is_outermost = bool((pooled[overall == value] > _FAR_FOR_A_CODE).any())
        # Among thousands of skewed features, some share an extreme by chance, and a few zeros lie far out.
        is_usually_far = 2 * far.sum() >= here.sum() or (value != 0 and far.sum() > 10)
        if not is_code:
            is_suspect = is_usually_far and copies[far].max(initial=0) > 3
        elif value in overall and (value < 0 or value >= 999):
            is_suspect = copies[here].sum() > 1 and (far.any() or is_outermost)
        else:
            is_repeated = copies[far].max(initial=0) > 1
            is_suspect = (is_usually_far and is_repeated) or (is_outermost and copies[here].sum() > 2)
        if is_suspect and value not in but:
            found.append((int(copies[here].sum()), int(here.sum()), text))
    return [
        f"The value {text} occurs {times:,} times, in {features:,} of the features, and lies far from the "
        "other "
        f"values. It is taken as a measurement. If it marks a gap, give missing_values={text} "
        f"(--missing-value{'=' if text.startswith('-') and 'e' in text else ' '}{text})."
        for times, features, text in sorted(found, reverse=True)[:_MOST_NAMED]
    ]


def _distances(
    n: np.ndarray, mean: np.ndarray, sd: np.ndarray, ends: np.ndarray, copies: np.ndarray
) -> np.ndarray:
    """How far both extremes lie from the values between them, whose moments follow from those of all."""
    inner, offsets = n - copies.sum(axis=0), ends - mean
    shift = -(copies * offsets).sum(axis=0) / inner
    variance = (n * sd**2 - (copies * offsets**2).sum(axis=0)) / inner - shift**2
    gaps = np.abs(offsets - shift)
    spread = np.sqrt(np.maximum(variance, 0))
    # With one level between the extremes, as for a yes or no and a code, the other step is the yardstick.
    spread = np.where(spread > 1e-6 * gaps.max(axis=0), spread, gaps[::-1] / 2)
    return np.where((inner > 0) & (n - copies >= _FEWEST_OTHERS), gaps / spread, 0)


def _shortest(value: float) -> str:
    """Digits that read back as the value, also where it was stored in single precision."""
    if abs(value) >= 1e16:
        return repr(float(value))
    single = np.float32(value)
    return np.format_float_positional(single if single == value and abs(value) < 1e7 else value, trim="-")
