"""An invented cohort with a chain of skips, a chain of formulas and refusal codes, and its codebook."""

import numpy as np
import pandas as pd

BOOK = {
    "sleep": {"missing": [-1, -3]},
    "cigs": {"only_if": "smoker == 'yes'"},
    "tried": {"only_if": "smoker == 'yes'"},
    "tries": {"only_if": "tried == 'yes'"},
    "bmi": {"formula": "weight / height ** 2"},
    "obese": {"formula": "where(bmi >= 30, 'yes', 'no')"},
    "smoker": {"kind": "level"},
}


def cohort(n=400, seed=0, share=0.12):
    """The table with gaps, and the truth, in which only the cells that do not apply are empty."""
    rng = np.random.default_rng(seed)
    age, noise = rng.normal(50, 10, n), rng.normal(size=(5, n))
    smokes = rng.random(n) < 1 / (1 + np.exp((age - 46) / 8))
    tried = smokes & (rng.random(n) < 0.6)
    height = 1.7 + 0.09 * noise[0]
    weight = 78 + 7 * noise[0] + 0.4 * (age - 50) + 10 * noise[1]
    truth = pd.DataFrame({
        "age": age,
        "smoker": np.where(smokes, "yes", "no"),
        "cigs": np.where(smokes, np.round(20 + 0.3 * (age - 50) + 3 * noise[2]), np.nan),
        "tried": pd.Series(np.where(tried, "yes", "no")).where(smokes),
        "tries": np.where(tried, rng.poisson(3, n) + 1, np.nan),
        "sleep": np.round(7 - 0.05 * (age - 50) + noise[3]),
        "height": height,
        "weight": weight,
        "bmi": weight / height**2,
        "obese": np.where(weight / height**2 >= 30, "yes", "no"),
    })  # fmt: skip
    table = truth.mask((rng.random(truth.shape) < share) & (truth.columns != "age"))
    lost = (table.height.isna() | table.weight.isna()) & (rng.random(n) < 0.7)
    table.loc[lost, ["bmi", "obese"]] = np.nan
    table["sleep"] = table.sleep.fillna(pd.Series(rng.choice([-1.0, -3.0], n)))
    return table, truth


def assert_obeys(filled, table):
    """By pandas alone: what was observed stays, what applies is filled, and the formulas hold."""
    observed = table.notna() & ~table.isin([-1, -3])
    pd.testing.assert_frame_equal(filled.where(observed), table.where(observed), check_dtype=False)
    assert filled.drop(columns=["cigs", "tried", "tries"]).notna().all(axis=None)
    assert filled.sleep.min() > 0
    assert (filled.cigs.notna() == (filled.smoker == "yes")).all()
    assert (filled.tried.notna() == (filled.smoker == "yes")).all()
    assert (filled.tries.notna() == (filled.tried == "yes")).all()
    np.testing.assert_allclose(filled.bmi, filled.weight / filled.height**2, rtol=1e-6)
    assert ((filled.bmi >= 30) == (filled.obese == "yes")).all()
