"""VCF Zarr on disk, between the real vcf2zarr and vcztools."""

import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
import zarr

from misspa_dask import MisspaError, apply_file, impute, impute_file
from misspa_dask._cli.main import main
from misspa_dask._execution import job
from tests.support.populations import dataset, hide, mosaics, vcf_text, wrong

pytestmark = pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr V3 specification)")


def tool(name, *arguments):
    module = {"vcf2zarr": ["bio2zarr", "vcf2zarr"], "vcztools": ["vcztools"]}[name]
    pytest.importorskip(module[0])
    return subprocess.check_output([sys.executable, "-m", *module, *map(str, arguments)], text=True)


def records(store):
    lines = tool("vcztools", "view", store).splitlines()
    header = [line for line in lines if line.startswith("#") and "vcztools_viewCommand" not in line]
    return header, [line.split("\t") for line in lines if not line.startswith("#")]


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Several alleles, a monomorphic variant, half-missing, haploid and mixed calls, and a lone variant."""
    folder, truth = tmp_path_factory.mktemp("vcf"), mosaics(141, 40)
    truth[:80:8] += truth[:80:8] & truth[1:80:8]
    truth[[3, 5]] = 0
    truth[80:120, :20, 1] = truth[120:140, :, 1] = -2
    calls, hidden = hide(truth)
    calls[[3, 5, 140], 0], calls[10:30, 1, 0], calls[10:30, 2, 1] = -1, -1, -1
    alternates = truth.max(axis=(1, 2)).clip(1)
    alternates[3] = 0
    spans = {"2": slice(80), "X": slice(80, 120), "MT": slice(120, 140), "tiny": slice(140, 141)}
    for name, span in spans.items():
        (folder / f"{name}.vcf").write_text(vcf_text(name, calls[span], alternates[span], spans))
    parts = [folder / f"{name}.vcf" for name in spans]
    tool("vcf2zarr", "convert", "-Q", "-l", 50, "-w", 25, *parts, folder / "in.vcz")
    return folder / "in.vcz", truth, hidden


def test_from_vcf_to_vcf_only_the_missing_calls_change(awkward, tmp_path, capsys):
    (source, truth, hidden), target = awkward, tmp_path / "out.vcz"
    assert main(["impute", str(source), str(target)]) == 0
    assert "By minor allele frequency" in "".join(capsys.readouterr())

    (header, before), (new_header, after), filled = records(source), records(target), 0
    assert header == new_header
    for old, new in zip(before, after, strict=True):
        assert old[:9] == new[:9]
        for was, now in zip(old[9:], new[9:], strict=True):
            filled += "." in was
            assert re.fullmatch(
                was.replace("|", "/").replace(".", r"\d") if "." in was else re.escape(was), now
            )
    given, result = zarr.open_group(source), zarr.open_group(target)
    assert filled == (given["call_genotype"][:] == -1).any(axis=2).sum() > 300
    assert wrong(result["call_genotype"][:], truth, hidden) < 0.15
    np.testing.assert_array_equal(result["call_genotype_mask"][:], truth < 0)
    assert dict(given.attrs).items() <= dict(result.attrs).items() and sorted(given) == sorted(result)
    for file in source.glob("*/*"):
        if file.name.startswith(".") or not file.parent.name.startswith("call_genotype"):
            assert file.read_bytes() == (target / file.relative_to(source)).read_bytes()


def test_further_outputs_leave_a_store_that_vcztools_reads(awkward, tmp_path):
    source, target, page = awkward[0], tmp_path / "out.vcz", tmp_path / "report.html"
    flags = "--genotype-fields DS,GP,R2 --min-probability 0.9 --mask --standard-error --draws 2 --report"
    assert main(["impute", str(source), str(target), *flags.split(), str(page)]) == 0
    assert "minor allele frequency" in page.read_text()
    header, rows = records(target)
    for field in "FORMAT=<ID=DS,Number=A", "FORMAT=<ID=GP,Number=G", "INFO=<ID=R2,Number=A":
        assert any(line.startswith(f"##{field},Type=Float") for line in header)
    left = 0
    for row in rows:
        alleles = 1 + (row[4] != ".") + row[4].count(",")
        for cell in row[9:]:
            call = dict(zip(row[8].split(":"), cell.split(":"), strict=True))
            law, is_diploid = np.array(call["GP"].split(","), float), len(call["GT"]) == 3
            assert law.size == (alleles * (alleles + 1) // 2 if is_diploid else alleles)
            assert law.max() <= 0.9 if "." in call["GT"] else law.max() >= 0.9
            left += "." in call["GT"]
    result = zarr.open_group(target)
    gaps = (zarr.open_array(source / "call_genotype")[:] == -1).any(axis=2)
    assert 0 < left == gaps.sum() - result["call_genotype_filled_mask"][:].sum() < gaps.sum() / 2
    assert result["call_GP"].chunks[:2] == (50, 25) and (result["call_genotype_draws"][:] != -1).all()


@pytest.fixture
def unsorted(tmp_path):
    """In format 3, with shards, and with its contigs interleaved."""
    given = dataset(hide(mosaics(90, 40))[0], contig=np.arange(90) // 30)
    given = given.isel(variants=np.random.default_rng(0).permutation(90))
    encoding = {"call_genotype": {"chunks": (16, 10, 1), "shards": (32, 20, 2)}}
    given.to_zarr(tmp_path / "in.vcz", zarr_format=3, encoding=encoding)
    return tmp_path / "in.vcz", impute(given)


def test_workers_and_saved_models_give_the_same_calls(unsorted, tmp_path, client):
    source, expected = unsorted
    impute_file(source, tmp_path / "out.vcz", save_model=tmp_path / "model")
    apply_file(tmp_path / "model", source, tmp_path / "again.zarr")
    for name in "out.vcz", "again.zarr":
        xr.testing.assert_equal(xr.open_zarr(tmp_path / name), expected)
        assert zarr.open_array(tmp_path / name / "call_genotype").shards == (32, 20, 2)


def test_a_stopped_job_keeps_its_windows(unsorted, tmp_path, monkeypatch):
    source, expected = unsorted

    def stop(phase, done, total):
        if phase == "writing":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        impute_file(source, tmp_path / "out.vcz", progress=stop)
    monkeypatch.setattr(job, "fit_and_score", lambda *_: pytest.fail("a window was fitted again"))
    assert impute_file(source, tmp_path / "out.vcz", resume=True)["calls"]["held_out_calls"]
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.vcz"), expected)


def test_a_damaged_chunk_is_named(unsorted, tmp_path):
    (unsorted[0] / "call_genotype/c/1/0/0").write_bytes(b"damaged")
    with pytest.raises(MisspaError, match=r"variants .*call_genotype cannot be read"):
        impute_file(unsorted[0], tmp_path / "out.vcz")


def test_the_remedy_for_a_vcf_works(tmp_path):
    (tmp_path / "my calls.vcf").write_text(vcf_text("1", hide(mosaics(30, 10))[0], [1] * 30, ["1"]))
    with pytest.raises(MisspaError) as refusal:
        impute_file(tmp_path / "my calls.vcf", tmp_path / "out.vcz")
    tool(*shlex.split(str(refusal.value).split("`")[1]))
    with pytest.raises(MisspaError, match="vcztools view"):
        impute_file(tmp_path / "my calls.vcz", tmp_path / "out.vcf.gz")


@pytest.mark.parametrize(
    ("name", "remedy"), [("a.bed", "plink2zarr convert"), ("a.pgen", "--pfile"), ("a.bcf", "vcf2")]
)
def test_other_files_of_variants_get_their_command(tmp_path, name, remedy):
    (tmp_path / name).write_bytes(b"\x6c\x1b\x01")
    with pytest.raises(MisspaError, match=remedy):
        impute_file(tmp_path / name, tmp_path / "out.vcz")
