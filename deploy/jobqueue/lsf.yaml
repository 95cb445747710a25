# Workers for `misspa impute --cluster lsf`. Copy this file into ~/.config/dask/ and edit it.
# The command's flags override it. slurm.yaml explains the keys that all systems share.
jobqueue:
  lsf:
    name: misspa-worker
    cores: 8
    memory: 32GiB
    walltime: "02:00"             # hours and minutes
    queue: null                   # bsub -q; `bqueues` lists them
    project: null                 # bsub -P, which --account sets
    lsf-units: null               # the unit of bsub -M, such as mb (default: read from lsf.conf)
    use-stdin: true               # `bsub < script`; false for `bsub script`
    job-extra-directives: []      # such as ['-R "rusage[mem=4096]"'] where memory must be reserved
    interface: null
    log-directory: null
