"""The copying model against exact sums, and the fills of plain matrices of 0, 1 and 2."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from misspa_dask import AutoImputer, MisspaError, impute, load
from misspa_dask._em.phasing import _packed
from misspa_dask._kernels.copying import Calls, Sites, sweep
from misspa_dask._kernels.matching import STATES, compose_states, find_neighbours
from misspa_dask._kinds.call import drawn, hardy_weinberg, law_of, moments
from misspa_dask._models.call_calibration import CallCalibration, Evidence
from tests.support.populations import dosages, hide, mosaics


def unpacked(words, sites):
    return np.unpackbits(np.ascontiguousarray(words).view(np.uint8), axis=-1, bitorder="little")[..., :sites]


def diploid_posterior(states, calls, switch, mismatch):
    """Forward and backward over all pairs of states. Returns each gap's law of the copied dosage."""
    moves = (1 - switch) * np.eye(STATES) + switch / STATES
    emissions = []
    for alleles, call in zip(states.T, calls, strict=True):
        zero, one = np.where(alleles, mismatch, 1), np.where(alleles, 1, mismatch)
        laws = np.outer(zero, zero), np.outer(zero, one) + np.outer(one, zero), np.outer(one, one)
        emissions.append(np.ones((STATES, STATES)) if np.isnan(call) else laws[int(call)])
    before, after = [np.ones((STATES, STATES))], [np.ones((STATES, STATES))]
    for first, last in zip(emissions[:-1], emissions[:0:-1], strict=True):
        before.append(moves @ (before[-1] * first) @ moves)
        after.insert(0, moves @ (after[0] * last) @ moves)
    laws = [
        np.bincount(np.add.outer(states[:, j], states[:, j]).ravel(), (before[j] * after[j]).ravel(), 3)
        for j in np.flatnonzero(np.isnan(calls))
    ]
    return np.array(laws) / np.sum(laws, axis=1, keepdims=True)


def test_sweeps_average_to_the_exact_diploid_posterior():
    sites, rate = 40, 0.15
    haplotypes = mosaics(sites, 41, founders=12, switch=0.2).reshape(sites, -1).T
    truth = haplotypes[-2:].sum(axis=0).astype(float)
    truth[3::5] = np.nan
    gaps, bits = np.flatnonzero(np.isnan(truth)).astype(np.uint32), _packed(haplotypes > 0)
    calls = Calls(
        *_packed(np.array([[truth == 1], [np.isnan(truth)]])), np.array([0, 8]), gaps, np.ones(1, "u8")
    )
    nowhere, everywhere = _packed(np.zeros(sites, bool)), _packed(np.ones(sites, bool))
    along = Sites(rate * np.arange(sites), nowhere, everywhere, np.array([sites - 1]))
    neighbours = find_neighbours(bits, 80, np.ones(sites, bool), along.stops, False)
    states = np.zeros((2, STATES), np.uint32)
    compose_states(bits, 80, 40, neighbours, along.stops, np.full(80, -1, np.int32), states)

    laws = np.empty((4000, 8, 2), np.float32)
    for number, law in enumerate(laws, 1):
        sweep(bits, 80, calls, along, neighbours, number, law)

    exact = diploid_posterior(unpacked(states.T, sites), truth, rate / (1 + rate), 1e-3)
    assert exact.max(axis=1).min() < 0.7
    np.testing.assert_allclose(laws.mean(axis=0), exact[:, 1:], atol=0.02)
    np.testing.assert_array_equal(
        np.delete(unpacked(bits[-2:], sites).sum(axis=0), gaps), np.delete(truth, gaps)
    )


@pytest.mark.parametrize("backwards", [False, True])
def test_a_neighbour_has_the_longest_match_among_the_donors(backwards):
    alleles, donors, stop = mosaics(70, 20, switch=0.1).reshape(70, -1).T, 30, 37
    found = find_neighbours(_packed(alleles > 0), donors, np.ones(70, bool), np.array([stop]), backwards)[
        :, 0
    ]
    seen = alleles[:, stop:] if backwards else alleles[:, stop::-1]
    lengths = np.cumprod(seen[:, None] == seen[None, :donors], axis=2).sum(axis=2)
    for row, pair in enumerate(found):
        others = np.arange(donors) // 2 != row // 2
        assert others[pair[pair >= 0]].all()
        assert lengths[row, pair[pair >= 0]].max() == lengths[row, others].max()


def test_a_mean_and_a_variance_give_back_the_law():
    law = np.random.default_rng(0).dirichlet([0.3] * 3, 100)
    np.testing.assert_allclose(law_of(*moments(law)), law, atol=1e-12)


def test_calibration_mends_an_overconfident_model():
    rng = np.random.default_rng(0)
    true, frequency = rng.dirichlet([0.5] * 3, 20_000), rng.uniform(0.1, 0.9, 20_000)
    stated = true**2 / np.sum(true**2, axis=1, keepdims=True)
    evidence = Evidence(stated, frequency, np.empty((0, 20_000, 3)))
    calibration = CallCalibration.fit(evidence, drawn(true, rng.random(20_000)))
    assert np.abs(calibration(evidence) - true).mean() < 0.01 < np.abs(stated - true).mean() / 5


@pytest.fixture(scope="module")
def population():
    calls = mosaics(300, 200)
    return dosages(calls), dosages(hide(calls)[0])


@pytest.fixture(scope="module")
def fitted(population):
    return AutoImputer(genotypes=True).fit(population[1][:150])


def test_calls_are_valid_and_as_often_wrong_as_the_summary_says(population, fitted):
    truth, given = (values[:150] for values in population)
    filled, gaps, calls = fitted.transform(given), np.isnan(given), fitted.summary_["calls"]
    np.testing.assert_array_equal(filled[~gaps], given[~gaps])
    assert set(np.unique(filled)) == {0, 1, 2}
    assert np.mean(filled[gaps] != truth[gaps]) == pytest.approx(calls["wrong"], abs=0.012)
    assert calls["wrong"] < 0.03 and calls["wrong_by_frequency_alone"] > 0.3
    assert (
        sum(part["held_out_calls"] for part in calls["by_minor_allele_frequency"]) == calls["held_out_calls"]
    )
    errors = fitted.standard_error(given)[gaps]
    assert np.mean(errors**2) == pytest.approx(np.mean((filled - truth)[gaps] ** 2), rel=0.6)


def test_new_samples_are_filled_each_on_its_own_and_from_a_saved_model(population, fitted, tmp_path):
    truth, given = (values[150:] for values in population)
    filled = fitted.transform(given)
    assert np.mean((filled != truth)[np.isnan(given)]) < 0.03
    np.testing.assert_array_equal(fitted.standard_error(given[7:9]), fitted.standard_error(given)[7:9])
    fitted.save(tmp_path / "model")
    np.testing.assert_array_equal(load(tmp_path / "model").transform(given), filled)
    assert load(tmp_path / "model").summary_["calls"] == fitted.summary_["calls"]


def test_draws_are_genotypes_that_vary_as_the_errors_say(population, fitted):
    given = population[1][:150]
    draws, gaps = fitted.draw(given, 20), np.isnan(given)
    assert set(np.unique(draws)) == {0, 1, 2} and (draws[:, ~gaps] == given[~gaps]).all()
    spread = np.mean((draws - fitted.transform(given))[:, gaps] ** 2)
    assert spread == pytest.approx(np.mean(fitted.standard_error(given)[gaps] ** 2), rel=0.2)


def test_a_least_probability_leaves_the_doubtful_missing(population):
    truth, given = (values[:60] for values in population)
    imputer = AutoImputer(genotypes=True, min_probability=0.95).fit(given)
    filled, mask = imputer.transform(given), imputer.filled_mask(given)
    np.testing.assert_array_equal(mask, np.isnan(given) & ~np.isnan(filled))
    assert 0.5 < mask.sum() / np.isnan(given).sum() < 1
    assert np.mean(filled[mask] != truth[mask]) < 0.02


def test_windows_lose_nothing_at_their_borders(population, monkeypatch):
    truth, given = population
    monkeypatch.setattr("misspa_dask._models.haplotypes._WIDTHS", (64, 64))
    imputer = AutoImputer(genotypes=True)
    errors, gaps = imputer.fit_transform(given) != truth, np.isnan(given)
    assert imputer.summary_["windows"]["count"] == 5
    at_borders = np.isin(np.arange(300) % 64, [0, 1, 62, 63]) & (np.arange(300) > 1)
    assert errors[gaps & at_borders].mean() < errors[gaps].mean() + 0.02 < 0.06


def test_unlinked_variants_and_merged_studies_get_honest_errors():
    rng = np.random.default_rng(0)
    frequency = rng.uniform(0.05, 0.5, 200)
    unlinked = rng.binomial(2, frequency, (200, 200)).astype(float)
    merged = (np.arange(200) < 60)[:, None] & (np.arange(200) % 20 >= 5)
    for truth, gaps in (unlinked, rng.random((200, 200)) < 0.1), (dosages(mosaics(200, 200)), merged):
        imputer = AutoImputer(genotypes=True)
        share = np.mean((imputer.fit_transform(np.where(gaps, np.nan, truth)) != truth)[gaps])
        by_frequency = np.mean((hardy_weinberg(truth.mean(axis=0) / 2).argmax(axis=1) != truth)[gaps])
        assert share < by_frequency + 0.03  # which knows the true frequencies, and does not lean
        assert imputer.summary_["calls"]["wrong"] == pytest.approx(share, abs=0.05)


def test_inbred_lines_are_not_made_heterozygous():
    calls = np.repeat(mosaics(200, 100, switch=0.15)[..., :1], 2, axis=2)
    assert np.mean(impute(dosages(hide(calls)[0]), genotypes=True) == 1) == 0


@pytest.mark.filterwarnings("ignore::misspa_dask.MisspaWarning")
@given(st.integers(1, 9), st.integers(1, 70), st.floats(0, 0.9), st.integers(0, 99))
def test_any_small_matrix_is_filled_with_genotypes(samples, variants, share, seed):
    rng = np.random.default_rng(seed)
    values = rng.binomial(2, rng.random(variants) ** 3, (samples, variants)).astype(np.float32)
    values[rng.random(values.shape) < share] = np.nan
    filled, seen = impute(values, genotypes=True), ~np.isnan(values)
    assert filled.dtype == values.dtype and (filled[seen] == values[seen]).all()
    assert (
        np.isin(filled[:, seen.any(axis=0)], [0, 1, 2]).all() and np.isnan(filled[:, ~seen.any(axis=0)]).all()
    )


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (-9, {}, r"feature 'b'.*is -9.*missing_values=-9"),
        (0.4, {}, "Fractional dosages"),
        (1, {"scale": "log"}, "does not apply to genotypes"),
        (1, {"fill_empty": 5}, "must be 0, 1 or 2"),
        (1, {"min_probability": 90}, "from 0 to 1"),
        (1, {"genotype_fields": ["DS"]}, "Only VCF Zarr"),
        (1, {"genotypes": None, "min_probability": 0.9}, "is for genotypes"),
    ],
)
def test_refusals(value, options, message):
    with pytest.raises(MisspaError, match=message):
        impute(pd.DataFrame({"a": [0, 1, np.nan], "b": [2, value, 0]}), **{"genotypes": True, **options})
