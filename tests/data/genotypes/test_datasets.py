"""Datasets in sgkit's layout, in memory and lazy."""

from itertools import combinations_with_replacement

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from misspa_dask import AutoImputer, MisspaError, evaluate, impute
from misspa_dask._data.genotypes import calls as blocks
from tests.support.populations import DIMS, dataset, dosages, hide, mosaics, wrong

FIELDS = ["DS", "GP", "R2"]


@pytest.fixture(scope="module")
def case():
    """Two contigs. The second is haploid in half the samples, and every tenth variant has a third allele."""
    truth = mosaics(240, 80)
    truth[::10] += truth[::10] & truth[1::10]
    truth[120:, :40, 1] = -2
    calls, hidden = hide(truth)
    given = dataset(calls, contig=np.repeat([0, 1], 120))
    return truth, hidden, given, impute(given, genotypes=True, genotype_fields=FIELDS)


def test_only_the_missing_calls_change(case):
    truth, hidden, given, filled = case
    calls = filled["call_genotype"].to_numpy()
    assert calls.dtype == np.int8 and filled["call_genotype"].attrs == {"description": "calls"}
    np.testing.assert_array_equal(calls[~hidden], truth[~hidden])
    np.testing.assert_array_equal(calls == -2, truth == -2)
    np.testing.assert_array_equal(filled["call_genotype_mask"], truth == -2)
    np.testing.assert_array_equal(filled["call_genotype_phased"], ~hidden)
    assert (given["call_genotype"] == -1).any()
    for kind in True, (truth == -2).any(axis=2), truth.max(axis=(1, 2))[:, None] == 2:
        assert wrong(calls, truth, hidden & kind) < 0.1


def test_the_fields_agree_with_the_calls_and_the_truth(case):
    truth, hidden, _, filled = case
    law, dosage = np.nan_to_num(filled["call_GP"]), filled["call_DS"].to_numpy()
    np.testing.assert_allclose(law.sum(axis=2), 1, atol=1e-5)
    diploid = filled["call_genotype"].to_numpy()[:120]
    low, high = diploid.min(axis=2), diploid.max(axis=2)
    of_calls = np.take_along_axis(law[:120], (high * (high + 1) // 2 + low)[..., None], axis=2)[..., 0]
    assert (of_calls > law[:120].max(axis=2) / 3).all() and of_calls[hidden[:120]].mean() > 0.9
    np.testing.assert_allclose(dosage[:120, :, 0], law[:120] @ [0, 1, 2, 0, 1, 0], atol=1e-5)
    np.testing.assert_array_equal(dosage[..., 0][~hidden], (truth == 1).sum(axis=2)[~hidden])
    true = (truth[:120] == 1).sum(axis=2)
    varies = np.flatnonzero(true.std(axis=1) > 0)
    found = [np.corrcoef(dosage[v, :, 0], true[v])[0, 1] ** 2 for v in varies]
    assert filled["variant_R2"][varies, 0].mean() == pytest.approx(np.mean(found), abs=0.005)


def test_chunks_and_the_order_of_variants_and_axes_change_nothing(case):
    *_, given, expected = case
    order = np.r_[0, 1 + np.random.default_rng(0).permutation(239)]
    shuffled = given.isel(variants=order).transpose("ploidy", "samples", ...).chunk(variants=70, samples=50)
    filled = impute(shuffled, genotypes=True, genotype_fields=FIELDS)
    assert filled["call_genotype"].chunks == shuffled["call_genotype"].chunks
    assert all(
        dask.is_dask_collection(filled[name]) for name in ("call_genotype_mask", "call_GP", "variant_R2")
    )
    back = filled.compute().isel(variants=np.argsort(order)).transpose(*DIMS, ...)
    xr.testing.assert_allclose(back, expected)


def test_no_output_is_computed_until_it_is_asked_for(case):
    lazy = case[2].chunk(variants=100)
    lazy = lazy.assign({name: own.compute() for name, own in lazy.items() if not name.startswith("call_")})
    imputer = AutoImputer(genotype_fields=FIELDS).fit(lazy)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("something was computed")):
        for output in imputer.transform, imputer.filled_mask, imputer.standard_error, imputer.draw:
            assert output(lazy)["call_genotype"].chunks


def test_a_contig_learns_nothing_from_another(case):
    *_, given, expected = case
    alone = impute(given.isel(variants=slice(120)))
    np.testing.assert_array_equal(alone["call_genotype"], expected["call_genotype"][:120])


def test_the_estimators_other_outputs_and_groups(case):
    truth, hidden, given, _ = case
    given = given.assign(sample_cohort=("samples", np.arange(80) % 2))
    imputer = AutoImputer(genotypes=True).fit(given, groups="sample_cohort")
    assert imputer.summary_["calls"]["wrong"] < 0.1
    np.testing.assert_array_equal(imputer.filled_mask(given)["call_genotype"], hidden)
    errors = imputer.standard_error(given)["call_genotype"].to_numpy()[..., 0]
    assert (errors[~hidden] == 0).all() and (errors[hidden] > 0).all()
    for draw in imputer.draw(given, 2)["call_genotype"].to_numpy():
        np.testing.assert_array_equal(draw[~hidden], truth[~hidden])
        assert ((draw >= 0) == (truth >= 0)).all() and (
            draw.max(axis=(1, 2)) <= truth.max(axis=(1, 2)).clip(1)
        ).all()
        assert wrong(draw, truth, hidden) < 0.2


def test_the_calls_alone_come_back_as_an_array():
    calls = dataset(hide(mosaics(40, 20))[0])["call_genotype"]
    filled = impute(calls, genotypes=True)
    assert isinstance(filled, xr.DataArray) and filled.dims == DIMS and filled.min() == 0


def test_dosages_are_filled_as_numbers_unless_genotypes_are_asked_for():
    calls = hide(mosaics(12, 60))[0]
    given = dataset(calls).assign(
        call_dosage=(DIMS[:2], np.where(calls[..., 0] < 0, np.nan, calls.sum(axis=2)))
    )
    with pytest.warns(UserWarning):
        filled = impute(given, sample_dim="samples")
    assert (filled["call_dosage"] % 1).any() and filled["call_genotype"].equals(given["call_genotype"])
    assert impute(given, genotypes=True)["call_dosage"].equals(given["call_dosage"])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda calls: calls.where(calls >= 0), {}, "mask_and_scale=False"),
        (lambda calls: calls + 2, {}, "variant_allele lists 2"),
        (lambda calls: calls, {"method": "lasso"}, "method='auto'"),
        (lambda calls: calls, {"genotype_fields": "PL"}, "Choose from 'DS'"),
        (lambda calls: calls, {"genotypes": False}, "No variable holds measurements"),
    ],
)
def test_refusals(change, options, message):
    given = dataset(hide(mosaics(20, 10))[0])
    given = given.assign(
        call_genotype=change(given["call_genotype"]), region_index=(("a", "b"), np.ones((1, 6)))
    )
    with pytest.raises(MisspaError, match=message):
        impute(given, **options)


def test_a_half_missing_call_keeps_its_allele_which_is_evidence():
    calls, alternates = np.array([[[-1, 0], [1, -1], [-1, -1]]], np.int8), np.array([1])
    probabilities = np.tile([0.3, 0.4, 0.3, 1], (1, 3, 1))
    assert blocks.called(calls, alternates, probabilities, 0).tolist() == [[[0, 0], [1, 1], [0, 1]]]
    assert blocks.called(calls, alternates, probabilities, 0.5).tolist() == [[[0, 0], [1, 1], [-1, -1]]]
    law = blocks.genotype_probabilities(calls, alternates, probabilities, 3)
    np.testing.assert_allclose(law[0], [[0.6, 0.4, 0], [0, 0.4, 0.6], [0.3, 0.4, 0.3]], atol=1e-6)


def test_a_close_call_goes_to_the_rarer_allele_unless_that_is_too_unlikely():
    calls, probabilities = np.full((1, 2, 2), -1), np.array([[[0.6, 0.4, 0, 2], [0.7, 0.3, 0, 2]]])
    assert blocks.called(calls, np.array([1]), probabilities, 0).tolist() == [[[0, 1], [0, 0]]]
    assert blocks.called(calls, np.array([1]), probabilities, 0.5).tolist() == [[[0, 0], [0, 0]]]


def test_a_dataset_and_its_matrix_get_the_same_calls_which_keep_more_minor_alleles():
    truth = mosaics(300, 150, founders=30, switch=0.1)
    calls, hidden = hide(truth, 0.1)
    result = impute(dataset(calls), genotype_fields="GP")
    filled, likeliest = (
        result["call_genotype"].to_numpy().sum(axis=2),
        result["call_GP"].to_numpy().argmax(axis=2),
    )
    assert np.mean((filled != impute(dosages(calls), genotypes=True).T)[hidden]) < 0.002
    is_major = truth.mean(axis=(1, 2))[:, None] > 0.5
    fewer, found, true = (
        np.where(is_major, 2 - own, own)[hidden].sum() for own in (likeliest, filled, truth.sum(axis=2))
    )
    assert abs(found - true) < 0.8 * (true - fewer)


def test_alleles_are_joined_into_one_law():
    margins = np.array([[[0.49, 0.42, 0.09, 1]], [[0.25, 0.5, 0.25, 1]]])
    law = blocks.genotype_probabilities(np.full((1, 1, 2), -1), np.array([2]), margins, 6)[0, 0]
    np.testing.assert_allclose([law @ [0, 1, 2, 0, 1, 0], law @ [0, 0, 0, 1, 1, 2]], [0.6, 1], atol=0.01)


@given(st.integers(1, 4), st.integers(0, 3), st.integers(0, 99))
def test_any_calls_stay_valid_and_observed_ones_are_certain(slots, count, seed):
    rng, alternates = np.random.default_rng(seed), np.array([count, 1])
    calls = rng.integers(-1, alternates[:, None, None] + 1, (2, 30, slots)).astype(np.int8)
    calls[np.arange(slots) >= rng.integers(0, slots + 1, (2, 30, 1))] = -2
    probabilities = np.insert(rng.dirichlet([0.2] * 3, (max(count, 1) + 1, 30)), 3, 1, axis=2)
    filled = blocks.called(calls, alternates, probabilities, 0)
    assert (filled == calls)[calls != -1].all() and (filled[calls == -1] >= 0).all()
    law = blocks.genotype_probabilities(calls, alternates, probabilities, 35)
    for v, i in zip(*np.nonzero(calls[..., 0] != -2), strict=True):
        alleles = tuple(sorted(filled[v, i][filled[v, i] >= 0]))
        order = sorted(
            combinations_with_replacement(range(alternates[v] + 1), len(alleles)), key=lambda g: g[::-1]
        )
        assert law[v, i, order.index(alleles)] == law[v, i, : len(order)].max()
        assert law[v, i, : len(order)].sum() == pytest.approx(1, abs=1e-5)
        assert (law[v, i, len(order) :].view(np.uint32) == 0x7F800002).all()


def test_evaluate_scores_the_model_that_fills_calls():
    scores = evaluate(dataset(mosaics(100, 60)), ["auto", "mean"]).scores
    assert scores.loc["auto", "settings"] == "haplotypes 1.00"
    assert scores.loc["auto", "nrmse"] < scores.loc["mean", "nrmse"] / 2


def test_a_float_format_field_only_annotates_the_calls_and_stale_counts_are_named():
    calls = hide(mosaics(30, 20))[0]
    given = dataset(calls).assign(
        call_GQ=(DIMS[:2], np.where(calls[..., 0] < 0, np.nan, 30)),
        variant_AN=("variants", (calls >= 0).sum(axis=(1, 2))),
    )
    with pytest.warns(UserWarning, match="without the filled calls: 'variant_AN'"):
        filled = impute(given)
    assert filled["call_genotype"].min() == 0 and filled["call_GQ"].equals(given["call_GQ"])


@pytest.mark.parametrize("lazy", [False, True])
def test_an_empty_allele_is_an_allele(lazy):
    truth = mosaics(40, 40)
    truth[8] += truth[8] & truth[9]
    calls, hidden = hide(truth)
    given = dataset(calls).assign(variant_AA=("variants", np.full(40, "A", object)))
    given["variant_allele"][3, 1] = given["variant_allele"][8, 2] = ""
    filled = impute(given.chunk(variants=25) if lazy else given)["call_genotype"].to_numpy()
    assert filled.min() == 0 and wrong(filled, truth, hidden) < 0.15
