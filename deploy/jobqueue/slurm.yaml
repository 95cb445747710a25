# Workers for `misspa impute --cluster slurm`. Copy this file into ~/.config/dask/ and edit it.
# The command's flags override it.
jobqueue:
  slurm:
    name: misspa-worker
    cores: 8                      # of each job; each core gets one worker process
    memory: 32GiB                 # of each job, shared evenly by its workers
    walltime: "02:00:00"          # workers retire up to ten minutes sooner, and are replaced
    queue: null                   # the partition (sbatch -p); `sinfo -s` lists them
    account: null                 # sbatch -A
    interface: null               # such as ib0; it must exist on the driver's node too
    local-directory: null         # a node's own disk, such as $TMPDIR
    shared-temp-directory: null   # for the TLS certificates; all nodes must see it (default: here)
    log-directory: null           # set it to keep the workers' logs after the run
    job-extra-directives: []      # such as ["--qos=normal", "--constraint=avx2"]
    job-directives-skip: []       # ["--mem"] where whole nodes are given and --mem is refused
    job-script-prologue: []       # such as ["module load python"]
    # With the image from deploy/misspa.def:
    # python: apptainer exec /path/to/misspa.sif python
