"""What population, relatives and linked variants add to the haplotypes, across contigs."""

import numpy as np
import pytest

from misspa_dask import AutoImputer, load
from misspa_dask._estimators.genotypes import packed
from misspa_dask._kernels.kriging import _RIDGE, krige
from misspa_dask._kinds.call import hardy_weinberg
from misspa_dask._models import kinship
from misspa_dask._tuning import held_out_calls
from tests.support.populations import dataset, dosages, hide, mosaics, wrong


def test_kriging_is_a_ridge_regression_on_the_inputs_that_are_there():
    rng = np.random.default_rng(0)
    among = np.corrcoef(rng.uniform(size=(9, 3)) @ rng.normal(size=(3, 50)) + rng.normal(size=(9, 50)))
    inputs = np.where(rng.random((9, 6)) < 0.3, np.nan, rng.normal(size=(9, 6))).astype("f4")
    out, single = np.zeros((1, 6), "f4"), among.astype("f4")
    krige(single[:1], single, np.arange(1, 9)[None], inputs, np.ones((1, 6), bool), out)
    for found, values in zip(out[0], inputs.T, strict=True):
        seen = 1 + np.flatnonzero(~np.isnan(values[1:]))
        slopes = np.linalg.solve(among[np.ix_(seen, seen)] + _RIDGE * np.eye(seen.size), among[0, seen])
        assert found == pytest.approx(slopes @ values[seen], abs=1e-5)


def test_unlinked_markers_of_three_populations_on_tiny_contigs_come_near_the_least_error(tmp_path):
    rng = np.random.default_rng(0)
    frequency = rng.beta(0.6, 0.6, (400, 3))[:, np.arange(210) % 3]
    truth = (rng.random((400, 210, 2)) < frequency[..., None]).astype(np.int8)
    calls, hidden = hide(truth, 0.15)
    given = dataset(calls, contig=np.arange(400) // 2)
    least = hardy_weinberg(frequency[hidden]).argmax(axis=1) != truth.sum(axis=2)[hidden]
    imputer = AutoImputer(genotype_fields="GP").fit(given.isel(samples=slice(150)))
    assert imputer.summary_["windows"]["count"] == 1

    imputer.save(tmp_path / "model")
    filled = load(tmp_path / "model").transform(given)
    found, law = filled["call_genotype"].to_numpy(), filled["call_GP"].to_numpy()
    for samples in np.arange(210) < 150, np.arange(210) >= 150:
        own = hidden & samples
        assert wrong(found, truth, own) < least[own[hidden]].mean() + 0.025
        right = law[own].argmax(axis=1) == truth.sum(axis=2)[own]
        assert law[own].max(axis=1).mean() == pytest.approx(right.mean(), abs=0.025)
    np.testing.assert_array_equal(imputer.transform(given.isel(samples=[200]))["call_GP"], law[:, [200]])


def test_relatives_are_found_among_a_bounded_number_of_references(monkeypatch):
    monkeypatch.setattr(kinship, "MOST_REFERENCES", 120)
    rng = np.random.default_rng(0)
    truth = np.repeat(rng.binomial(2, 0.4, (40, 200)), 5, axis=0)
    gaps = rng.random(truth.shape) < 0.2
    given = np.where(gaps, np.nan, truth)
    model = kinship.Kinship.fit(given, near_only=False)
    assert model.bits.shape[1] == 120
    by_variants, by_population, by_relatives = np.mean((model.predict(given, gaps) - truth[gaps]) ** 2, 1)
    assert by_relatives < by_population / 2 and by_variants < by_population < truth.var() / 2


def test_little_is_lost_where_only_the_variants_nearby_are_tried(monkeypatch):
    truth = mosaics(300, 100, switch=0.015)
    calls, hidden = hide(truth, 0.1)
    errors = []
    for cells in 2**19, 0:
        monkeypatch.setattr(held_out_calls, "_SMALL_WINDOW", cells)
        imputer = AutoImputer(genotypes=True)
        errors.append(np.mean((imputer.fit_transform(dosages(calls)) != dosages(truth))[hidden.T]))
        assert (imputer._fit.parts[0].first.kinship.factors is None) == (cells == 0)
    assert errors[1] == pytest.approx(errors[0], abs=0.005)


def test_inbred_lines_are_compared_with_their_commonest_genotype():
    rng = np.random.default_rng(0)
    truth = 2.0 * (rng.random((80, 100)) < rng.uniform(0.3, 0.7, 100))
    imputer = AutoImputer(genotypes=True).fit(np.where(rng.random(truth.shape) < 0.2, np.nan, truth))
    assert imputer.summary_["calls"]["wrong_by_frequency_alone"] == pytest.approx(0.41, abs=0.05)


@pytest.mark.parametrize(
    ("sizes", "panels"),
    [
        ([2] * 5000, [2048] * 3 + [3856]),
        ([5000, 3, 3000, 7], [5000, 3010]),
        ([10, 20], [30]),
        ([120, 120, *[2] * 60, 300], [120, 120, 120, 300]),
    ],
)
def test_small_contigs_share_panels(sizes, panels):
    assert np.bincount(packed(np.repeat(np.arange(len(sizes)), sizes)))[1:].tolist() == panels
