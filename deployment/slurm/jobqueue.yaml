# What each worker's job asks for. Copy this, and fit it to your cluster.
jobqueue:
  slurm: &worker
    # The network between the nodes, as `ip link` names it there: ib0, for example.
    interface: null
    queue: null
    account: null
    cores: 16
    processes: 4
    memory: 32GiB
    walltime: "04:00:00"
    # Each worker hands its results to the others and leaves after 190 to 230 minutes. Otherwise
    # the queue would end them all at once. If you change the walltime, change these to fit in it.
    worker-extra-args: [--lifetime, 210m, --lifetime-stagger, 20m]
    log-directory: worker-logs
    # A disk of the node's own, for downloads and for what does not fit in memory.
    local-directory: null
  pbs: *worker
