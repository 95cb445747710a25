# Workers for `misspa impute --cluster sge`. Copy this file into ~/.config/dask/ and edit it.
# The command's flags override it. slurm.yaml explains the keys that all systems share.
jobqueue:
  sge:
    name: misspa-worker
    # Grid Engine has no standard way to ask for cores or memory, so these two only size the workers.
    # Keep resource-spec and -pe in step with them.
    cores: 8
    memory: 32GiB
    resource-spec: h_vmem=4G      # for each slot; `qconf -sc` lists your site's names
    job-extra-directives:
      - -pe smp 8                 # all slots on one node; `qconf -spl` lists the environments
      - -V                        # pass the environment on
    walltime: "02:00:00"
    queue: null                   # qsub -q; `qconf -sql` lists them
    project: null                 # qsub -P, which --account sets
    interface: null
    log-directory: null
