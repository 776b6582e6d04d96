# A scheduler and workers on one large machine. DATA is the folder of inputs and outputs.
name: bigspatial

x-container: &container
  image: ${IMAGE:-bigspatial}
  pull_policy: never
  user: ${OWNER:-1000:1000}
  init: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges:true]
  working_dir: /data
  volumes:
    - ${DATA:?Set DATA to the folder of inputs and outputs}:/data
  environment:
    HOME: /tmp
    # A job starts with the first worker, and plans for them all.
    DASK_BIGSPATIAL__MAX_WORKERS: ${WORKERS:-4}
    # These pass through from the shell, if they are set there.
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_SESSION_TOKEN:
    AWS_DEFAULT_REGION:
    AWS_ENDPOINT_URL:

services:
  scheduler:
    <<: *container
    command: [dask, scheduler]
    # The dashboard alone is published, and to this machine alone.
    ports: ["127.0.0.1:8787:8787"]

  worker:
    <<: *container
    command:
      - dask
      - worker
      - tcp://scheduler:8786
      - --nthreads=${THREADS:-4}
      - --memory-limit=${GIB:-8}GiB
    mem_limit: ${GIB:-8}g
    scale: ${WORKERS:-4}
    restart: on-failure
    depends_on: [scheduler]

  client:
    <<: *container
    profiles: [client]
    depends_on: [worker]
