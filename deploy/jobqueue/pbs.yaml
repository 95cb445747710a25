# Workers for `misspa impute --cluster pbs`. Copy this file into ~/.config/dask/ and edit it.
# The command's flags override it. slurm.yaml explains the keys that all systems share.
jobqueue:
  pbs:
    name: misspa-worker
    cores: 8
    memory: 32GiB
    walltime: "02:00:00"
    queue: null                   # qsub -q; `qstat -Q` lists them
    account: null                 # qsub -A
    # Left empty, this is PBS Pro's select=1:ncpus=...:mem=..., from cores and memory.
    # Torque needs its own form, such as nodes=1:ppn=8,mem=32gb.
    resource-spec: null
    # PBS passes no environment on by default. -V does, with any credentials for an object store.
    job-extra-directives: ["-V"]
    interface: null
    log-directory: null
