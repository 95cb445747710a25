"""The codings of genotypes, and the remedies for values that fit none."""

import numpy as np
import pytest

from misspa_dask import AutoImputer, MisspaError, MisspaWarning, impute
from tests.support.populations import dosages, hide, mosaics

GIVEN = dosages(hide(mosaics(30, 20), 0.1)[0])
COMPLETE = np.nan_to_num(GIVEN)


def test_every_coding_gets_the_same_calls_in_its_own_codes():
    usual = AutoImputer(genotypes=True).fit(GIVEN)
    for first in -1, 1:
        imputer, given = AutoImputer(genotypes=True).fit(GIVEN + first), GIVEN + first
        np.testing.assert_array_equal(imputer.transform(given), usual.transform(GIVEN) + first)
        np.testing.assert_array_equal(imputer.standard_error(given), usual.standard_error(GIVEN))
        assert set(np.unique(imputer.draw(given, 2))) == {first, first + 1, first + 2}
        with pytest.raises(MisspaError, match=f"genotypes of the fit were {first}, "):
            imputer.transform(GIVEN)


@pytest.mark.parametrize("mark", [-1, 3, 9])
def test_a_mark_of_gaps_is_offered_and_works(mark):
    given = np.nan_to_num(GIVEN, nan=mark)
    with pytest.raises(MisspaError, match=f"missing_values={mark} "):
        impute(given, genotypes=True)
    assert set(np.unique(impute(given, genotypes=True, missing_values=mark))) == {0, 1, 2}


@pytest.mark.parametrize(
    "given",
    [np.vstack([GIVEN - 1, np.full(30, 2)]), COMPLETE + COMPLETE[::-1], GIVEN + (GIVEN[::-1] > 1)],
    ids=["a stray 2", "tetraploid", "triploid"],
)
def test_no_remedy_turns_genotypes_into_gaps(given):
    with pytest.raises(MisspaError, match="polyploids") as refusal:
        impute(given, genotypes=True)
    assert "missing" not in str(refusal.value)


def test_codes_that_leave_no_gap_are_kept_and_named():
    with pytest.warns(MisspaWarning, match="read as -1, 0 and 1"):
        np.testing.assert_array_equal(impute(COMPLETE - 1, genotypes=True), COMPLETE - 1)
