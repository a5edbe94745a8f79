# Site settings for the workers' jobs. Copy this to ~/.config/dask/jobqueue.yaml and fill in your cluster's values.
jobqueue:
  slurm:
    queue: null            # the partition
    account: null
    walltime: "04:00:00"   # a job that reaches it is replaced, and the fit goes on
    cores: 8               # per job; one worker process uses them all
    memory: null           # per job; null sizes it from the store
    interface: null        # the fast network, such as ib0
    log-directory: fsqr-logs
    job-script-prologue: []       # such as "module load python"
    shared-temp-directory: null   # for the TLS keys, on a disk that all nodes see; null is ~/.cache/fsqr

fsqr:
  worker-timeout: 60s             # without an answer to a ping, a worker counts as lost
  wait-for-workers: 30 minutes    # with no workers left, how long to wait for a replacement
