#!/usr/bin/env bash
# The driver as a Slurm job of its own, which submits the workers as further jobs:
#
#   sbatch deploy/driver.sbatch in.zarr out.zarr --jobs 10 --cores 8 --memory 32GiB --walltime 2h
#
# The arguments are those of `misspa impute`. Submit from an activated environment, or set MISSPA to
# the command. Shortly before its wall time the driver stops at a checkpoint and queues itself again.
#
#SBATCH --job-name=misspa
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=12:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=misspa-%j.log

# With no checkpoint to go on from, --resume starts from the beginning.
${MISSPA:-misspa} impute "$@" --cluster slurm --resume &
driver=$!

out_of_time=false
trap 'out_of_time=true; kill -TERM $driver' USR1
trap 'kill -TERM $driver' TERM

# A trapped signal ends `wait` while the driver is still cancelling its workers.
while kill -0 $driver 2>/dev/null; do wait $driver; done
wait $driver
status=$?

if $out_of_time && [ $status -ne 0 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
