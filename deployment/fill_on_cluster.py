"""Fill a scene on a Dask cluster: a running one, or one started here for the job.

python deployment/fill_on_cluster.py scene.nc sst filled.zarr [--scheduler ADDRESS]
"""

import argparse

from distributed import Client

import bigspatial as bs


def connect(scheduler: str | None, workers: int) -> Client:
    if scheduler is not None:
        return Client(scheduler)
    # Whoever reaches a scheduler can run code on its workers, so this one is on loopback.
    return Client(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Fill a scene on a Dask cluster.")
    parser.add_argument("input", help="a file, store or glob that every worker can read")
    parser.add_argument("value", help="the variable to fill")
    parser.add_argument("out", help="the map, in a folder that every worker can write")
    parser.add_argument("--scheduler", help="its address; by default a local cluster is started")
    parser.add_argument("--workers", type=int, default=2, help="processes of the local cluster")
    arguments = parser.parse_args()

    with connect(arguments.scheduler, arguments.workers) as client:
        # The same two lines as on a laptop: tasks go to whichever Client is current.
        filled = bs.fill(arguments.input, arguments.value)
        bs.write(filled, arguments.out)
        print(f"Wrote {arguments.out} with {len(client.nthreads())} workers")


if __name__ == "__main__":
    main()
