"""The flags that say where a job runs."""

import argparse

from misspa_dask._cli.keywords import count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flag = parser.add_argument_group(
        "where to run", "A large job starts workers on this machine by itself; a small one starts none."
    ).add_argument
    flag("--workers", type=count, metavar="N", help="start this many worker processes on this machine")
    flag("--memory-limit", metavar="SIZE", help="the memory of each of them, such as 4GiB")
    flag("--scheduler", metavar="ADDRESS", help="use a Dask cluster that is already running")
    flag("--cluster", choices=("slurm", "pbs", "sge", "lsf"), help="submit the workers as batch jobs")
    flag = parser.add_argument_group(
        "batch jobs", "For --cluster. What is not given here comes from Dask's jobqueue.yaml."
    ).add_argument
    flag("--jobs", type=count, metavar="N", help="the jobs to keep queued or running (default: 2)")
    flag("--cores", type=count, metavar="N", help="the cores of each job, one worker a core (default: 1)")
    flag("--memory", metavar="SIZE", help="the memory of each job (default: 4GiB a core)")
    flag("--queue", metavar="NAME", help="the queue or partition")
    flag("--account", metavar="NAME", help="the account or project to charge")
    flag("--walltime", metavar="TIME", help="of each job: 2h, or the system's own notation (default: 30m)")
    flag("--interface", metavar="NAME", help="the network interface between the nodes, such as ib0")
    flag("--no-tls", action="store_true", help="let anyone who can reach the cluster run code as you")
    flag(
        "--queue-timeout",
        metavar="TIME",
        help="give up after this long with no worker; also for --scheduler (default: 1h)",
    )
