"""Values such as -999 that stand for a gap, and were not declared to."""

import re

import numpy as np

_CODE = re.compile(r"-\d\d?0*|-?(\d)\1+(\.\1+)?|-?99+[678]|-?3276[78]|255|65535|-?\d(\.\d+)?e\+\d+|0")
"""What people choose for a gap: round negative numbers, runs of one digit, and the ends of a type's range."""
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
) -> list[str]:
    """Warn of extremes that are repeated and far from the rest. Each argument has an entry a feature."""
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
        # Among thousands of skewed features, some share a modest extreme by chance.
        is_repeated = copies[far].max(initial=0) >= (2 if is_code else 4)
        if is_code and (value < -1 or value >= 999):
            is_repeated |= copies[here].sum() > 1 and (
                far.any() or (pooled[overall == value] > _FAR_FOR_A_CODE).any()
            )
        elif is_code and copies[here].sum() > 1:
            is_repeated |= bool((pooled[overall == value] > _FAR_FOR_A_CODE).any()) and value <= 0
        if is_repeated:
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
    with np.errstate(over="ignore"):
        single = np.float32(value)
    return str(single if single == value and abs(value) < 1e7 else float(value)).removesuffix(".0")
