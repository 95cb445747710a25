"""The job scripts for all four systems. Slurm's and Grid Engine's are also run, in other files."""

import os
import shlex
import sys

import dask
import pytest
import yaml

from misspa_dask._cluster.batch import batch_cluster
from misspa_dask._cluster.job_ids import find_job_id
from misspa_dask._cluster.jobs import BatchSystem, Rejected
from misspa_dask._cluster.request import SYSTEMS, BatchRequest, parse_walltime
from misspa_dask._errors import MisspaError
from tests.support.processes import DEPLOY

pytest.importorskip("dask_jobqueue")


SCHEDULER = "tls://127.0.0.1:1"


def job_for(request, logs="."):
    return BatchSystem(request, logs).job(SCHEDULER, "job0")


@pytest.fixture
def mock(tmp_path, monkeypatch):
    """Put a shell script in the place of one of a batch system's commands."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def command(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    return command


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


@pytest.mark.parametrize("use_stdin", [True, False])
def test_lsf_gives_an_id_or_its_reason_for_a_rejection(mock, use_stdin):
    mock(
        "bsub",
        'grep -q "BSUB -q gone" "$@" && echo "gone: No such queue." >&2 && exit 255; echo "Job <71> is in"',
    )
    with dask.config.set({"jobqueue.lsf.use-stdin": use_stdin}):
        assert BatchSystem(BatchRequest("lsf"), ".").submit(SCHEDULER, "job0") == "71"
        with pytest.raises(Rejected, match="No such queue"):
            BatchSystem(BatchRequest("lsf", queue="gone"), ".").submit(SCHEDULER, "job0")


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ('echo "No unfinished job found" >&2; exit 255', set()),
        ('echo "LSF is down. Please wait" >&2; exit 255', None),
        ('test -z "$LSB_BJOBS_FORMAT" && printf "JOBID USER\\n71 me\\n72 me\\n"', {"71", "72"}),
    ],
)
def test_an_empty_listing_of_lsf_is_told_from_a_failed_one(mock, monkeypatch, script, expected):
    mock("bjobs", script)
    monkeypatch.setenv("LSB_BJOBS_FORMAT", "stat jobid")
    assert BatchSystem(BatchRequest("lsf"), ".").listed() == expected


@pytest.mark.parametrize("system", ["slurm", "pbs", "sge", "lsf"])
def test_paths_stay_single_words_in_the_script(system, tmp_path, monkeypatch):
    folder = tmp_path / "My Study (2)"
    monkeypatch.setattr(sys, "executable", str(folder / "python"))
    lines = [
        line for line in job_for(BatchRequest(system), str(folder)).job_script().splitlines() if "My" in line
    ]
    assert len(lines) == 3
    assert all(any(word.startswith(f"{folder}/") for word in shlex.split(line)) for line in lines)


BANNER = "-----\n  Welcome to the Stampede3 Supercomputer\n2026\n--> Verifying host (login4)...OK\n2.5\n"


@pytest.mark.parametrize(
    ("system", "answer", "expected"),
    [
        ("slurm", "Submitted batch job 5190\n12 jobs are ahead of yours", "5190"),
        ("slurm", "Submitted batch job 5190 on cluster genius2", "5190;genius2"),
        ("slurm", "5190", "5190"),
        ("slurm", "5190;genius2", "5190;genius2"),
        ("pbs", "5190.pbs-01.example.org\nYou have 30 hours left", "5190.pbs-01.example.org"),
        ("pbs", "Request 5190.nqs1 submitted to queue: standard.", "5190.nqs1"),
        ("pbs", "5190", "5190"),
        ("sge", 'Your job 5190 ("worker 2") has been submitted', "5190"),
        ("sge", "5190", "5190"),
        ("lsf", "Job <5190> is submitted to default queue <normal8>.", "5190"),
        ("slurm", "Submitted batch job 5190\nSubmitted batch job 5191", "None"),
        *((system, "Queued as number 5190", "None") for system in SYSTEMS),
    ],
)
def test_an_id_counts_only_in_its_systems_own_form(system, answer, expected):
    assert str(find_job_id(system, f"{BANNER}{answer}\n")) == expected


@pytest.mark.parametrize(
    ("system", "commands", "answer", "listing", "cancelled"),
    [
        ("slurm", "sbatch squeue scancel", "Submitted batch job 51", "echo 3; echo 51", "51"),
        (
            "slurm",
            "sbatch squeue scancel",
            "Submitted batch job 51 on cluster far",
            'case "$*" in *--clusters=far) echo "CLUSTER: far"; echo 51;; esac',
            "--clusters=far 51",
        ),
        ("pbs", "qsub qstat qdel", "51.pbs.example.org", 'echo "51.pbs.exa* me"', "51.pbs.example.org"),
        ("sge", "qsub qstat qdel", "Your job 51 (w) has been submitted", 'echo "  51 0.5 w me"', "51"),
    ],
)
def test_behind_a_banner_our_job_is_listed_and_no_other_is_cancelled(
    mock, tmp_path, system, commands, answer, listing, cancelled
):
    scripts = f"echo '{BANNER}{answer}'", listing, f'echo "$@" >> {tmp_path}/cancelled'
    for command, script in zip(commands.split(), scripts, strict=True):
        mock(command, script)
    (logs := tmp_path / "logs").mkdir()
    for number in 51, 151, 510:
        (logs / f"worker-{number}.err").write_text(f"this is {number}")
    batch = BatchSystem(BatchRequest(system), str(logs))
    job = batch.submit(SCHEDULER, "job0")
    assert job in batch.listed()
    assert batch.log_of(job).endswith("ends:\nthis is 51")
    batch.cancel([job])
    assert (tmp_path / "cancelled").read_text() == f"{cancelled}\n"


def test_a_job_that_grid_engine_failed_to_start_counts_as_ended(mock):
    mock("qstat", "echo '  7 0.5 w me qw 1'; echo '  8 0.5 w me Eqw 1'; echo ' 19 0.5 w me r 1'")
    assert BatchSystem(BatchRequest("sge"), ".").listed() == {"7", "19"}


@pytest.mark.parametrize(("own", "shell"), [([], "/bin/bash"), (["-S /opt/bash"], "/opt/bash")])
def test_grid_engine_is_told_the_scripts_shell_once(own, shell):
    with dask.config.set({"jobqueue.sge.job-extra-directives": own}):
        lines = job_for(BatchRequest("sge")).job_script().splitlines()
    assert [line for line in lines if line.startswith("#$ -S")] == [f"#$ -S {shell}"]


def test_the_defaults_outlive_a_block_of_settings_in_which_they_were_first_loaded(monkeypatch):
    expected = job_for(BatchRequest("slurm")).job_script()
    monkeypatch.delitem(dask.config.config, "jobqueue")  # as the end of such a block does
    assert job_for(BatchRequest("slurm")).job_script() == expected


def test_an_answer_that_names_no_job_is_shown_with_a_remedy(mock):
    mock("sbatch", "echo Welcome to Stampede3")
    with pytest.raises(Rejected, match=r"Stampede3\nsbatch named no job.* by hand"):
        BatchSystem(BatchRequest("slurm"), ".").submit(SCHEDULER, "job0")


SITE = {
    "cores": 8,
    "memory": "32GiB",
    "resource-spec": "h_vmem=4G",
    "job-extra-directives": ["-pe smp 8"],
}


@pytest.mark.parametrize(
    ("system", "site", "flags", "remedies"),
    [
        ("sge", {}, {"cores": 4, "memory": 2**33}, ["-pe smp 4", "h_vmem=2048M"]),
        ("sge", {}, {}, ["h_vmem=4096M"]),
        ("sge", SITE, {"cores": 8}, []),
        ("sge", SITE, {"cores": 16}, ["-pe smp 16"]),
        ("sge", SITE, {"memory": 2**36}, ["h_vmem=8192M"]),
        ("slurm", {}, {"cores": 4, "memory": 2**33}, []),
        ("slurm", {"job-mem": "2G"}, {"cores": 4, "memory": 2**33}, ["jobqueue.slurm.job-mem"]),
        ("pbs", {"resource-spec": "nodes=1:ppn=2"}, {"cores": 4}, ["nodes=1:ppn=2"]),
        ("lsf", {"ncpus": 2}, {"cores": 4}, ["jobqueue.lsf.ncpus"]),
    ],
)
def test_a_size_that_does_not_reach_the_job_is_warned_of(system, site, flags, remedies):
    with dask.config.set({f"jobqueue.{system}.{key}": value for key, value in site.items()}):
        warnings = BatchRequest(system, **flags).unrequested()
    assert all(remedy in warning for remedy, warning in zip(remedies, warnings, strict=True))


def test_grid_engines_warning_comes_before_the_first_job(mock, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    mock("qsub", "echo No queue today; exit 1")
    with (
        dask.config.set({"jobqueue.sge.scheduler-options": {"host": "127.0.0.1"}}),
        pytest.raises(MisspaError, match="No queue today"),
        batch_cluster(BatchRequest("sge", cores=4, tls=False)),
    ):
        pass
    assert "-pe smp 4" in caplog.text
