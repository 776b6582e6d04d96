"""Run a bigspatial command on workers that a batch queue supplies.

python on_queue.py --jobs 8 -- fill scene.zarr --value sst --out filled.zarr
"""

import argparse
import tempfile

import dask
from dask_jobqueue import PBSCluster, SLURMCluster
from distributed import Adaptive, Client

from bigspatial.cli.main import main as bigspatial

QUEUES = {"slurm": SLURMCluster, "pbs": PBSCluster}
PRIVATE_PORT = "127.0.0.1:0"


class Replacing(Adaptive):
    """Dask submits an ended job again only if it had one worker. This does so if it had several."""

    _running: frozenset[str] = frozenset()

    async def recommendations(self, target: int) -> dict:
        jobs = self.cluster.workers
        running = frozenset(name.rpartition("-")[0] for name in self.observed) & jobs.keys()
        ended, self._running = (self._running - running) & jobs.keys(), frozenset(running)
        for name in ended:
            await jobs.pop(name).close()
        return await super().recommendations(target)


def cluster_on(queue: str, keys: str) -> SLURMCluster | PBSCluster:
    """Other users can reach these ports, so only holders of this job's certificate are heard."""
    own = dask.config.get(f"jobqueue.{queue}.worker-extra-args")
    return QUEUES[queue](
        security=True,
        shared_temp_directory=keys,
        scheduler_options={"dashboard_address": PRIVATE_PORT},
        worker_extra_args=[*own, "--dashboard-address", PRIVATE_PORT],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--queue", choices=QUEUES, default="slurm")
    parser.add_argument("--jobs", type=int, default=8, help="how many workers' jobs to keep")
    parser.add_argument("command", nargs="+", help="what would follow `bigspatial`")
    arguments = parser.parse_args()
    if not dask.config.get(f"jobqueue.{arguments.queue}.interface"):
        parser.error("Name the network between the nodes, as `interface` in jobqueue.yaml.")

    with (
        # The workers read the certificate from a folder that only this user can open.
        tempfile.TemporaryDirectory(prefix=".bigspatial-keys-", dir=".") as keys,
        cluster_on(arguments.queue, keys) as cluster,
        Client(cluster),
    ):
        # Unlike `scale`, this replaces a job that is cancelled or runs out of time.
        cluster.adapt(Replacing, minimum_jobs=arguments.jobs, maximum_jobs=arguments.jobs)
        bigspatial(arguments.command, prog_name="bigspatial")


if __name__ == "__main__":
    main()
