"""A gap takes its sample's ploidy, whatever its spelling, and a chromosome that a sample lacks is left."""

import numpy as np
import pytest
import xarray as xr

from misspa_dask import AutoImputer, MisspaWarning, impute, impute_file
from tests.support.populations import dataset, hide, mosaics, wrong

pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr V3 specification|dtype=object)")


def test_a_lone_dot_among_diploids_is_diploid_unless_it_stays_missing():
    truth = mosaics(60, 40)
    calls, hidden = hide(truth)
    calls[hidden] = -1, -2
    filled = impute(dataset(calls))
    assert wrong(filled["call_genotype"].to_numpy(), truth, hidden) < 0.15
    assert not filled["call_genotype_mask"].any()
    sure = impute(dataset(calls), min_probability=0.99)["call_genotype"].to_numpy()
    assert (left := sure.min(axis=2) < 0).any() and (sure[left] == [-1, -2]).all()


@pytest.mark.parametrize("spelling", [(-1, -1), (-1, -2)])
@pytest.mark.parametrize("y_is_haploid", [True, False])
def test_sex_chromosomes(spelling, y_is_haploid, tmp_path):
    """The first 20 samples are male, and the first 10 variants of X are pseudoautosomal."""
    truth = mosaics(80, 40)
    truth[10 : 80 if y_is_haploid else 60, :20, 1] = -2
    calls, hidden = hide(truth)
    truth[60:, 20:] = calls[60:, 20:] = calls[hidden] = spelling
    given = dataset(calls, contig=np.arange(80) // 60).assign(
        contig_id=("contigs", np.array(["X", "Y"], object))
    )
    with pytest.warns(MisspaWarning, match=r"Left missing.* on 'Y', 'S20', .* and 10 more\.$"):
        filled = impute(given, genotype_fields="DS")
    found = filled["call_genotype"].to_numpy()
    np.testing.assert_array_equal(found.clip(None, 0), truth.clip(None, 0))
    np.testing.assert_array_equal(filled["call_genotype_mask"], truth < 0)
    np.testing.assert_array_equal(np.isnan(filled["call_DS"][..., 0]), truth[..., 0] < 0)
    assert wrong(found, truth, hidden) < 0.15
    if y_is_haploid and spelling == (-1, -1):
        given.chunk(variants=25, samples=15).to_zarr(tmp_path / "in.vcz")
        with pytest.warns(MisspaWarning, match="on 'Y'"):
            impute_file(tmp_path / "in.vcz", tmp_path / "out.vcz")
        with pytest.warns(MisspaWarning, match="on 'Y'"):
            lazy = AutoImputer().fit(given).transform(xr.open_zarr(tmp_path / "in.vcz"))
        for other in lazy, xr.open_zarr(tmp_path / "out.vcz"):
            np.testing.assert_array_equal(other["call_genotype"], found)


def test_loci_that_dropped_out_are_filled_but_not_a_sample_without_any_call():
    contig, calls = np.arange(96) // 8, mosaics(96, 30)
    calls[(np.random.default_rng(0).random((12, 30)) < 0.1)[contig]] = -1, -2
    calls[:, 0] = -1
    with pytest.warns(MisspaWarning, match="on every contig, 'S0'.$") as caught:
        filled = impute(dataset(calls, contig=contig))["call_genotype"]
    assert (filled[:, 1:] >= 0).all() and (filled[:, 0] == -1).all() and len(caught) == 1
