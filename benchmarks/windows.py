"""Gaps in blocks, unlike regions and shuffled features, in memory.

    python benchmarks/windows.py [blocks halves order] [--data DIR]

`blocks` needs the public matrices.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from measuring import Targets, nrmse, read, timed
from sklearn.linear_model import RidgeCV

from misspa_dask import AutoImputer, impute
from misspa_dask._evaluation.simulation import simulate

BORDER = 2
"""The features on each side of a window's border that count as lying at it."""


def _covered(imputer: AutoImputer, values: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.abs(imputer.transform(values) - truth) <= 1.645 * imputer.standard_error(values)


def blocks(targets: Targets, data: Path) -> None:
    """Half the samples lack the second half of the features."""
    for name in "cortex", "nhanes", "colon", "spectra", "glioma":
        truth = read(data, name)
        lacking, shared = np.random.default_rng(0).random(len(truth)) < 0.5, truth.shape[1] // 2
        hidden = np.outer(lacking, np.arange(truth.shape[1]) >= shared) & ~np.isnan(truth)
        values, imputer = np.where(hidden, np.nan, truth), AutoImputer()
        seconds, filled = timed(lambda: imputer.fit_transform(values))  # noqa: B023
        centre, spread = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
        z = np.nan_to_num((values - centre) / spread)
        ridge = RidgeCV(np.geomspace(1e-4, 1e5, 28)).fit(z[~lacking, :shared], z[~lacking, shared:])
        z[lacking, shared:] = ridge.predict(z[lacking, :shared])
        ours, peer = (
            float(np.sqrt(np.mean(((fill - truth) / np.nanstd(truth, axis=0))[hidden] ** 2)))
            for fill in (filled, z * spread + centre)
        )
        print(
            f"{name}: {ours:.3f}, ridge {peer:.3f}, reported {imputer.held_out_error_:.3f}, {seconds:.1f} s"
        )
        targets.check("error beyond the ridge's", ours - peer, most=0.002)
        targets.check("reported error's miss", abs(imputer.held_out_error_ - ours), most=0.15 * ours + 0.01)
        targets.check("covered", _covered(imputer, values, truth)[hidden].mean(), 0.86, 0.94)
    scattered = np.where(np.random.default_rng(0).random(truth.shape) < 0.1, np.nan, truth)
    targets.check(
        "time over a tenth missing at random", seconds / timed(lambda: impute(scattered))[0], most=1.5
    )


def halves(targets: Targets, data: Path) -> None:
    """Half noise and half model 4: two windows of a wide matrix, and two panels of a tall one."""
    for n, half, in_panels in (40, 15_200, False), (3000, 100, True):
        structured, gappy = simulate(4, n, half, 0.1, 0)
        random = np.random.default_rng(1)
        noise = random.normal(size=structured.shape)
        pairs = (noise, np.where(random.random(noise.shape) < 0.1, np.nan, noise)), (structured, gappy)
        alone = nrmse(impute(gappy), structured, np.isnan(gappy))
        for order in 1, -1:
            truth, values = (np.hstack(parts[::order]) for parts in zip(*pairs, strict=True))
            is_structured = (np.arange(2 * half) >= half)[::order]
            imputer = AutoImputer().fit(values, panels=is_structured if in_panels else None)
            error = nrmse(imputer.transform(values), truth, np.isnan(values) & is_structured)
            print(
                f"{n} x {2 * half}, noise {'first' if order == 1 else 'last'}: {error:.4f}, alone {alone:.4f}"
            )
            targets.check("the structured half's error over its own alone", error / alone, most=1.03)
            covered = _covered(imputer, values, truth)
            for name, side in ("structured", is_structured), ("noise", ~is_structured):
                targets.check(f"covered, {name}", covered[np.isnan(values) & side].mean(), 0.87, 0.93)


def order(targets: Targets, data: Path) -> None:
    n, p = 2100, 4200
    truth, values = simulate(4, n + 4000, p, 0.02, 0)
    imputer = AutoImputer().fit(values[:n])
    print(f"in order: {nrmse(imputer.transform(values[:n]), truth[:n], np.isnan(values[:n])):.4f}")
    # Too few real gaps lie at the borders, so new samples get more, one feature of each place at a time.
    borders, errors = np.array(imputer._fit.windows.borders[1:-1]), {}
    for name, places in ("borders", borders), ("inside", np.r_[borders - 300, borders + 300]):
        squares = []
        for step in range(-BORDER, BORDER):
            new, own = values[n:].copy(), places + step
            new[:, own] = np.nan
            squares.append(np.mean((imputer.transform(new) - truth[n:])[:, own] ** 2))
        errors[name] = float(np.sqrt(np.mean(squares)))
    targets.check("error at the borders over that inside", errors["borders"] / errors["inside"], most=1.02)
    shuffle = np.random.default_rng(0).permutation(p)
    truth, values = truth[:n, shuffle], values[:n, shuffle]
    seconds, filled = timed(lambda: impute(values))
    print(f"shuffled: {seconds:.0f} s")
    targets.check("NRMSE, shuffled", nrmse(filled, truth, np.isnan(values)), most=0.35)


CASES = {"blocks": blocks, "halves": halves, "order": order}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, help="the folder that holds matrices/")
    args, targets = parser.parse_args(), Targets()
    if "blocks" in args.cases and args.data is None:
        parser.error("blocks needs --data")
    for case in args.cases:
        CASES[case](targets, args.data)
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
