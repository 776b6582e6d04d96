"""A real Slurm, with this machine as its one node."""

import os
import socket
import tempfile
from importlib import import_module
from pathlib import Path

import dask
import psutil
import pytest
import xarray as xr
import yaml
from distributed import Client
from servers import ROOT, free_port, shell, until

import bigspatial as bs

RECIPES = ROOT / "deployment" / "slurm"
CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/ctld.pid
SlurmdPidFile={folder}/d.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=test Nodes=ALL Default=YES
"""


@pytest.fixture
def folder():
    """munged wants one that all users can enter, which pytest's are not."""
    with tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True) as name:
        os.chmod(name, 0o755)
        yield Path(name)


@pytest.fixture
def slurm(folder, servers, monkeypatch):
    host = socket.gethostname().split(".")[0]
    assert socket.gethostbyname(host).startswith("127."), f"Slurm would listen on {host}."
    ports = free_port(), free_port()
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder, ports=ports))
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    shell("mungekey", "--create", "--keyfile", folder / "munge.key")
    servers.start(
        *("munged", "--foreground", "--origin", "127.0.0.1"),
        *("--socket", folder / "munge.sock", "--key-file", folder / "munge.key"),
        *("--pid-file", folder / "munge.pid", "--seed-file", folder / "munge.seed"),
    )
    until((folder / "munge.sock").exists)
    servers.start("slurmctld", "-D")
    servers.start("slurmd", "-D")
    until(lambda: "idle" in shell("sinfo", check=False).stdout)
    yield
    shell("scancel", "--partition", "test")
    until(lambda: not jobs())


def jobs(*filters):
    return shell("squeue", "--noheader", "--format=%i", *filters).stdout.split()


def processes_of(job):
    rows = shell("scontrol", "listpids", job).stdout.splitlines()[1:]
    return [psutil.Process(pid) for row in rows if (pid := int(row.split()[0])) > 0]


@pytest.mark.usefixtures("slurm")
def test_the_batch_script_survives_a_cancelled_worker(servers, scene, tmp_path):
    scene.to_netcdf(tmp_path / "scene.nc")
    expected = bs.fill(scene["sst"]).compute()
    settings = yaml.safe_load((RECIPES / "jobqueue.yaml").read_text())
    settings["jobqueue"]["slurm"] |= {
        "interface": "lo",
        "cores": 1,
        "processes": 1,
        "memory": "4GiB",
    }
    (tmp_path / "jobqueue.yaml").write_text(yaml.safe_dump(settings))
    own = {"BIGSPATIAL_RECIPES": str(RECIPES), "DASK_CONFIG": "jobqueue.yaml", "JOBS": "2"}
    job = shell(
        *("sbatch", "--parsable", RECIPES / "fill.sbatch"),
        *("scene.nc", "--value", "sst", "--out", "map.zarr"),
        cwd=tmp_path,
        env=os.environ | own,
    ).stdout.strip()

    def is_fitting():
        assert job in jobs(), (tmp_path / f"slurm-{job}.out").read_text()
        return len(list(tmp_path.glob("map.zarr.partial/*/checkpoint/*.json"))) > 3

    until(is_fitting, 900)
    workers = jobs("--name=dask-worker", "--states=running")
    assert len(workers) == 2
    servers.assert_private(*(process for one in jobs() for process in processes_of(one)))
    shell("scancel", workers[0])
    assert not (tmp_path / "map.zarr").exists()
    until(lambda: job not in jobs(), 900)

    assert "JobState=COMPLETED" in shell("scontrol", "show", "job", job).stdout
    found = xr.load_dataset(tmp_path / "map.zarr")
    for name in ("sst", "sst_sd"):
        xr.testing.assert_allclose(found[name].variable, expected[name].variable, rtol=1e-6)
    logs = [log.read_text() for log in (tmp_path / "worker-logs").glob("*.err")]
    assert sum("CANCELLED" in log and "Registered to: " in log for log in logs) >= 1
    assert all("tcp://" not in log for log in logs)
    until(lambda: not jobs())
    assert not list(tmp_path.glob(".bigspatial-keys-*"))


@pytest.fixture
def on_queue(monkeypatch):
    monkeypatch.syspath_prepend(RECIPES)
    return import_module("on_queue")


def recipe(queue, folder, changes):
    settings = yaml.safe_load((RECIPES / "jobqueue.yaml").read_text())["jobqueue"][queue]
    settings |= {"interface": "lo", "log-directory": str(folder)} | changes
    return dask.config.set({f"jobqueue.{queue}.{key}": value for key, value in settings.items()})


@pytest.mark.usefixtures("slurm")
def test_a_fill_grows_a_cluster_from_no_workers(on_queue, scene, tmp_path):
    small = scene["sst"][:80, :80]
    expected, logs = bs.fill(small).compute(), tmp_path / "logs"
    with (
        recipe("slurm", logs, {"cores": 1, "processes": 1, "memory": "4GiB"}),
        on_queue.cluster_on("slurm", str(tmp_path)) as cluster,
        Client(cluster),
    ):
        cluster.adapt(minimum=0, maximum=2)
        assert not jobs()
        xr.testing.assert_allclose(bs.fill(small).compute(), expected, rtol=1e-6)
    assert any("Registered to: " in log.read_text() for log in logs.glob("*.err"))


@pytest.mark.usefixtures("slurm")
def test_a_job_of_several_workers_is_replaced_when_they_have_left(on_queue, tmp_path):
    brief = {"worker-extra-args": ["--lifetime", "20s", "--lifetime-stagger", "3s"]}
    with (
        recipe("slurm", tmp_path, {"cores": 2, "processes": 2, "memory": "4GiB"} | brief),
        on_queue.cluster_on("slurm", str(tmp_path)) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(on_queue.Replacing, minimum_jobs=1, maximum_jobs=1)
        (first,), workers = until(jobs), set()
        until(lambda: workers.update(client.nthreads()) or len(workers) >= 4)
        assert first not in jobs("--states=running")
    assert "worker-lifetime-reached" in (tmp_path / f"dask-worker-{first}.err").read_text()


def test_the_same_settings_make_a_script_for_pbs(on_queue, tmp_path):
    with recipe("pbs", tmp_path, {}), on_queue.cluster_on("pbs", str(tmp_path)) as cluster:
        script = cluster.job_script()
    assert "--lifetime-stagger" in script
    assert "#PBS -l select=1:ncpus=16:mem=32GB" in script
    assert "tls://127.0.0.1" in script
