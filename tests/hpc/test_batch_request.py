"""The job scripts for all four systems. Only Slurm's are also run, in test_slurm.py."""

import asyncio

import dask
import pytest
import yaml

from misspa_dask._cluster.batch import job_class
from misspa_dask._cluster.request import BatchRequest, parse_walltime
from misspa_dask._errors import MisspaError
from tests.hpc.processes import DEPLOY

pytest.importorskip("dask_jobqueue")


def job_for(request):
    return job_class(request.system)("tls://127.0.0.1:1", name="job0", **request.job_options())


@pytest.mark.parametrize(
    ("system", "lines"),
    [
        ("slurm", ["#SBATCH -p q", "#SBATCH -A lab", "#SBATCH --cpus-per-task=8", "#SBATCH --mem=32G"]),
        (
            "pbs",
            ["#PBS -q q", "#PBS -A lab", "#PBS -l select=1:ncpus=8:mem=32GB", "#PBS -l walltime=02:00:00"],
        ),
        ("sge", ["#$ -q q", "#$ -P lab", "#$ -pe smp 8", "#$ -l h_vmem=4G", "#$ -l h_rt=02:00:00"]),
        ("lsf", ["#BSUB -q q", '#BSUB -P "lab"', "#BSUB -n 8", "#BSUB -W 02:00"]),
    ],
)
def test_the_shipped_configuration_and_the_flags_make_the_script(system, lines):
    shipped = yaml.safe_load((DEPLOY / "jobqueue" / f"{system}.yaml").read_text())["jobqueue"][system]
    assert set(shipped) <= set(dask.config.get(f"jobqueue.{system}"))
    with dask.config.set({f"jobqueue.{system}.{key}": value for key, value in shipped.items()}):
        script = job_for(BatchRequest(system, queue="q", account="lab")).job_script()
    assert set(lines) <= set(script.splitlines())
    assert "--nthreads 1 --memory-limit 4.00GiB --nworkers 8" in script
    assert "--lifetime 6600s --lifetime-stagger 200s" in script


@pytest.mark.parametrize(
    ("system", "text", "expected"),
    [
        ("slurm", "90", ("90", 5400)),
        ("slurm", "10:30", ("10:30", 630)),
        ("slurm", "1-12", ("1-12", 129600)),
        ("slurm", "1-00:30", ("1-00:30", 88200)),
        ("slurm", "UNLIMITED", ("UNLIMITED", None)),
        ("pbs", "90", ("90", 90)),
        ("sge", "1.5h", ("01:30:00", 5400)),
        ("lsf", "10:30", ("10:30", 37800)),
        ("lsf", "2d", ("48:00", 172800)),
    ],
)
def test_wall_times_mean_what_each_system_means(system, text, expected):
    assert parse_walltime(system, text) == expected


@pytest.mark.parametrize(
    ("system", "text"), [("slurm", "soon"), ("pbs", "1-12"), ("lsf", "1:2:3"), ("pbs", "5")]
)
def test_a_bad_wall_time_is_refused(system, text):
    with pytest.raises(MisspaError, match="wall time"):
        parse_walltime(system, text)


def test_the_users_own_lines_follow_the_allocators_settings():
    with dask.config.set({"jobqueue.slurm.job-script-prologue": ["module load python"]}):
        script = job_for(BatchRequest("slurm")).job_script()
    assert (
        script.index("export MALLOC_MMAP") < script.index("module load python") < script.index("--nthreads")
    )


def test_the_reason_for_a_rejection_by_lsf_is_kept(tmp_path):
    bsub = tmp_path / "bsub"
    bsub.write_text('#!/bin/sh\ngrep -q "BSUB -q gone" && echo "gone: No such queue." >&2\nexit 255\n')
    bsub.chmod(0o755)
    job = job_for(BatchRequest("lsf", queue="gone"))
    job.submit_command = str(bsub)
    with pytest.raises(RuntimeError, match="No such queue"):
        asyncio.run(job.start())
