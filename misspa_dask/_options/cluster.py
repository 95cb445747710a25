"""The options that say where a job runs. `Placement` holds them once they are checked."""

from typing import Annotated, Literal, TypedDict

from misspa_dask._options.declaring import Option
from misspa_dask._options.headings import BATCH, WHERE
from misspa_dask._options.words import count

System = Annotated[
    Literal["slurm", "pbs", "sge", "lsf"] | None, Option("Submit the workers as batch jobs.", WHERE)
]


class Workers(TypedDict, total=False):
    workers: Annotated[
        int | None, Option("Start this many worker processes on this machine.", WHERE, type=count)
    ]
    memory_limit: Annotated[
        str | int | None, Option("The memory of each of them, such as 4GiB.", WHERE, metavar="SIZE")
    ]
    scheduler: Annotated[
        str | None, Option("Use a Dask cluster that is already running.", WHERE, metavar="ADDRESS")
    ]
    jobs: Annotated[
        int | None, Option("The jobs to keep queued or running; by default 2.", BATCH, type=count)
    ]
    cores: Annotated[
        int | None, Option("The cores of each job, one worker a core; by default 1.", BATCH, type=count)
    ]
    memory: Annotated[
        str | int | None, Option("The memory of each job; by default 4GiB a core.", BATCH, metavar="SIZE")
    ]
    queue: Annotated[str | None, Option("The queue or partition.", BATCH, metavar="NAME")]
    account: Annotated[str | None, Option("The account or project to charge.", BATCH, metavar="NAME")]
    walltime: Annotated[
        str | None,
        Option(
            "Each job's time, as 2h or in the system's own notation; by default 30m.", BATCH, metavar="TIME"
        ),
    ]
    interface: Annotated[
        str | None, Option("The network interface between the nodes, such as ib0.", BATCH, metavar="NAME")
    ]
    no_tls: Annotated[
        bool, Option("Let anyone who can reach the cluster run code as you.", BATCH, default=False)
    ]
    queue_timeout: Annotated[
        str | float | None,
        Option(
            "Give up after this long with no worker, also at a running scheduler; by default 1h.",
            BATCH,
            metavar="TIME",
        ),
    ]


class Placing(Workers, total=False):
    cluster: System
