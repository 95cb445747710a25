"""Categorical columns and trees: accuracy and time beside missForest, the price of looking, and coverage.

    python benchmarks/mixed_tables.py forest DATA [--tables NAME ...] [--trees 100] [--rounds 5]
    python benchmarks/mixed_tables.py price [--rows 20000]
    python benchmarks/mixed_tables.py coverage [--sets 500] [--rows 400] [--method auto]

DATA holds `tables/`, with NAME.csv.gz and NAME.features.csv. Times are CPU seconds on one thread. With
fewer trees or rounds, missForest's time is scaled up to 100 and 5. `mixed_parquet.py` measures large tables.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from measuring import Targets
from scipy.special import expit, softmax
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from threadpoolctl import threadpool_limits

import misspa_dask
from misspa_dask._evaluation.simulation import simulate

TABLES = ("colon_trial", "hmda", "credit_data", "nmes1988", "diamonds_10k", "ames")
COEFFICIENTS = {"treated": 0.8, "stage II": 0.5, "stage III": 1.0}
ESTIMATORS = {"auto": "AutoImputer", "misspa": "MissPA", "lasso": "MissPALasso"}


def on_the_clock(work: Callable[..., Any], *args: Any, **options: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = work(*args, **options)
    return time.process_time() - start, result


def read_table(folder: Path, name: str) -> pd.DataFrame:
    table = pd.read_csv(folder / f"{name}.csv.gz", index_col=0, dtype=str, keep_default_na=False)
    table = table.mask(table == "")
    for column, row in pd.read_csv(folder / f"{name}.features.csv", index_col=0, na_filter=False).iterrows():
        if row["levels"]:
            table[column] = pd.Categorical(table[column], row["levels"].split("|"), row["type"] == "ordinal")
        else:
            table[column] = table[column].astype(float)
    return table


def as_numbers(table: pd.DataFrame) -> np.ndarray:
    columns = (
        one.cat.codes.where(one.notna()) if one.dtype == "category" else one for _, one in table.items()
    )
    return np.column_stack(list(columns)).astype(float)


def miss_forest(values: np.ndarray, coded: np.ndarray, trees: int, rounds: int) -> np.ndarray:
    """Stekhoven and Bühlmann's algorithm, for a fixed number of rounds."""
    gaps = np.isnan(values)
    start = np.where(coded, pd.DataFrame(values).mode().iloc[0], np.nanmean(values, axis=0))
    filled = np.where(gaps, start, values)
    for j in np.tile(np.argsort(gaps.sum(axis=0)), rounds):
        kind = RandomForestClassifier if coded[j] else RandomForestRegressor
        others, absent = np.delete(filled, j, axis=1), gaps[:, j]
        model = kind(trees, max_features="sqrt", random_state=0).fit(others[~absent], values[~absent, j])
        filled[absent, j] = model.predict(others[absent])
    return filled


def scores(filled: np.ndarray, truth: np.ndarray, hidden: np.ndarray, coded: np.ndarray) -> str:
    squares = np.mean((filled - truth) ** 2, axis=0, where=hidden) / np.nanvar(truth, axis=0, ddof=1)
    wrong = np.mean(filled != truth, axis=0, where=hidden)
    return f"{np.sqrt(squares[~coded].mean()):.3f} / {wrong[coded].mean():.3f}"


def forest(args: argparse.Namespace, targets: Targets) -> None:
    print("| table | numbers / wrong levels | seconds | missForest | seconds |\n|---|---|--:|---|--:|")
    misspa_dask.impute(study_table(0, 1500).assign(square=lambda t: t.age**2), categorical=True)  # compiles
    totals = np.zeros(2)
    for name in args.tables:
        table = read_table(args.data / "tables", name)
        truth, coded = as_numbers(table), (table.dtypes == "category").to_numpy()
        hidden = (np.random.default_rng(0).random(truth.shape) < 0.2) & ~np.isnan(truth)
        ours, filled = on_the_clock(misspa_dask.impute, table.mask(hidden), categorical=True)
        given = np.where(hidden, np.nan, truth)
        theirs, by_forest = on_the_clock(miss_forest, given, coded, args.trees, args.rounds)
        theirs *= 500 / (args.trees * args.rounds)
        totals += ours, theirs
        errors = [scores(one, truth, hidden, coded) for one in (as_numbers(filled), by_forest)]
        print(f"| {name} | {errors[0]} | {ours:.1f} | {errors[1]} | {theirs:.0f} |", flush=True)
    print(f"| all | | {totals[0]:.1f} | | {totals[1]:.0f} |")
    targets.check("missForest's time over ours", totals[1] / totals[0], least=10)


def price(args: argparse.Namespace, targets: Targets) -> None:
    values = simulate(4, args.rows, 100, 0.1, 0)[1]
    seconds = np.zeros((args.repeats + 1, 2))
    for pair in seconds:
        pair[0], imputer = on_the_clock(lambda: fit_and_fill(values))
        with patch("misspa_dask._execution.tuning.MOST_FEATURES", 0):
            pair[1], _ = on_the_clock(lambda: fit_and_fill(values))
    looking, without = seconds[1:].min(axis=0)
    print(f"{looking:.2f} s, and {without:.2f} s without looking. Models: {', '.join(imputer.choices_)}")
    targets.check("time, over that without looking for trees", looking / without, most=1.3)


def fit_and_fill(values: np.ndarray) -> misspa_dask.AutoImputer:
    imputer = misspa_dask.AutoImputer()
    imputer.fit_transform(values)
    return imputer


def study_table(seed: int, rows: int) -> pd.DataFrame:
    """Treatment and stage depend on age, and the outcome on all three.

    Age is always observed, and the higher it is, the likelier each other cell is to be missing.
    """
    rng = np.random.default_rng(seed)
    age = rng.normal(size=rows)
    treated = rng.random(rows) < expit(0.5 * age)
    chances = softmax(np.outer(age, [0, 0.3, 0.6]) + np.log([0.45, 0.35, 0.2]), axis=1)
    stage = (chances.cumsum(axis=1) < rng.random((rows, 1))).sum(axis=1)
    effects = np.column_stack([treated, stage == 1, stage == 2]) @ list(COEFFICIENTS.values())
    table = pd.DataFrame(
        {
            "age": age,
            "treated": pd.array(treated, "boolean"),
            "stage": pd.Categorical.from_codes(stage, ["I", "II", "III"]),
            "outcome": 0.5 * age + effects + rng.normal(size=rows),
        }
    )
    gaps = rng.random(table.shape) < expit(age[:, None] - 1.02)  # 30% on average
    gaps[:, 0] = False
    return table.mask(gaps)


def regression(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The estimates of `COEFFICIENTS`, and their standard errors."""
    columns = table.treated, table.stage == "II", table.stage == "III", table.age, np.ones(len(table))
    design = np.column_stack(columns).astype(float)
    estimates, squares = np.linalg.lstsq(design, table.outcome)[:2]
    variances = np.linalg.inv(design.T @ design).diagonal() * squares / (len(table) - len(columns))
    return estimates[:3], np.sqrt(variances[:3])


def coverage(args: argparse.Namespace, targets: Targets) -> None:
    studies = []
    for seed in range(args.sets):
        table = study_table(seed, args.rows)
        imputer = getattr(misspa_dask, ESTIMATORS[args.method])(categorical=True, random_state=seed)
        draws = imputer.fit(table).draw(table, args.draws)
        estimates, errors = zip(*(regression(draws.loc[k]) for k in range(args.draws)), strict=True)
        pooled = misspa_dask.pool(estimates, standard_errors=errors, degrees_of_freedom=args.rows - 5)
        studies.append([pooled.estimate, pooled.lower, pooled.upper])
    print("| coefficient | truth | mean estimate | mean width | covered |\n|---|--:|--:|--:|--:|")
    covered = {}
    for (name, truth), (estimate, lower, upper) in zip(
        COEFFICIENTS.items(), np.transpose(studies), strict=True
    ):
        covered[name], width = np.mean((lower <= truth) & (truth <= upper)), np.mean(upper - lower)
        print(f"| {name} | {truth} | {estimate.mean():.3f} | {width:.3f} | {covered[name]:.1%} |")
    for name, share in covered.items():
        targets.check(f"coverage of {name}", share, 0.93, 0.97)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parts, options = parser.add_subparsers(required=True), {}
    for part, defaults in [
        (forest, {"trees": 100, "rounds": 5}),
        (price, {"rows": 20_000, "repeats": 5}),
        (coverage, {"sets": 500, "rows": 400, "draws": 10}),
    ]:
        options[part] = parts.add_parser(part.__name__)
        options[part].set_defaults(part=part)
        for name, default in defaults.items():
            options[part].add_argument(f"--{name}", type=int, default=default)
    options[forest].add_argument("data", type=Path)
    options[forest].add_argument("--tables", nargs="+", default=TABLES)
    options[coverage].add_argument("--method", choices=ESTIMATORS, default="auto")
    args, targets = parser.parse_args(), Targets()
    warnings.simplefilter("ignore", misspa_dask.MisspaWarning)
    with threadpool_limits(1):
        args.part(args, targets)
    return int(targets.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
