"""The few patterns that hold many rows, as packed bits: finding them, and telling each row's."""

import numpy as np


def packed(gaps: np.ndarray) -> np.ndarray:
    """Each row of a mask as one comparable item."""
    bits = np.ascontiguousarray(np.packbits(gaps, axis=1))
    return bits.view(f"V{bits.shape[1]}")[:, 0]


def unpacked(items: np.ndarray, p: int) -> np.ndarray:
    bits = np.frombuffer(items.tobytes(), np.uint8).reshape(len(items), items.itemsize)
    return np.unpackbits(bits, axis=1, count=p).astype(bool)


def commonest(gaps: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to so many of a mask's distinct rows, the commonest first, and how often each occurs."""
    items, counts = np.unique(packed(gaps), return_counts=True)
    order = np.argsort(-counts, kind="stable")[:most]
    return unpacked(items[order], gaps.shape[1]), counts[order]


def pattern_of(gaps: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each row of a mask, its place among the `known` packed patterns, or -1."""
    rows = packed(gaps)
    if not known.size:
        return np.full(len(gaps), -1)
    order = np.argsort(known)
    place = order[np.minimum(np.searchsorted(known[order], rows), known.size - 1)]
    return np.where(known[place] == rows, place, -1)
