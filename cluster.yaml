# Where `afdr run --cluster cluster.yaml` runs. docs/cluster.md lists every key.

# Worker processes on this machine, listening on 127.0.0.1 only.
kind: local
workers: 2              # or {minimum: 1, maximum: 8}; left out, one per core
threads_per_worker: 1

# A scheduler that is already running (also: afdr run --scheduler ADDRESS).
#
# kind: scheduler
# address: tls://scheduler.example:8786
# tls: {ca: ca.pem, cert: client.pem, key: client.key}
# wait: 5m              # how long to go without the scheduler, or without workers

# A batch queue: slurm, pbs, sge, lsf or htcondor. It needs the `jobqueue` extra.
#
# kind: slurm
# jobs: 20              # or {minimum: 0, maximum: 50}
# lifetime: 55m         # workers retire before the wall time, and are replaced
# wait: 12h
# options:              # passed to dask-jobqueue
#   cores: 16
#   memory: 16GB
#   walltime: "01:00:00"
#   queue: batch
#   shared_temp_directory: /shared/scratch   # the jobs read their temporary TLS credentials here
