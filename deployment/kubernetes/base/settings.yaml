# Every container's environment. Keys belong in the Secret named s3, and never here.
apiVersion: v1
kind: ConfigMap
metadata:
  name: settings
  namespace: bigspatial
data:
  AWS_DEFAULT_REGION: us-west-2
  # AWS_ENDPOINT_URL: https://s3.example.org
  # A job may start before its scheduler's image has been pulled.
  DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT: 300s
  # Dask's usual pages, and the API through which the operator sizes a cluster and retires workers.
  DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES: >-
    ["distributed.http.scheduler.api", "distributed.http.scheduler.prometheus",
    "distributed.http.scheduler.info", "distributed.http.scheduler.json",
    "distributed.http.health", "distributed.http.statics"]
  # Where a job that is too large for the workers' memory keeps its partitions.
  # DASK_BIGSPATIAL__SCRATCH: s3://BUCKET/scratch
  HOME: /tmp
