"""The shipped recipes, as far as reading them tells. `make test-deploy` runs them."""

import re
from pathlib import Path

import dask
import pandas as pd
import pytest
import yaml
from dask.utils import parse_bytes, parse_timedelta
from distributed.cli import dask_scheduler, dask_worker

from bigspatial.cli import warming
from bigspatial.cli.main import main

FOLDER = Path(__file__).parents[2] / "deployment"
OBJECTS = [
    one
    for file in FOLDER.glob("kubernetes/*/*.yaml")
    for one in yaml.safe_load_all(file.read_text())
]
SERVICES = yaml.safe_load((FOLDER / "compose/compose.yaml").read_text())["services"]


def mappings(thing):
    if isinstance(thing, dict):
        yield thing
    if isinstance(thing, dict | list):
        for part in thing.values() if isinstance(thing, dict) else thing:
            yield from mappings(part)


def every(key):
    return [found[key] for found in mappings(OBJECTS) if key in found]


def test_the_manifests_expose_nothing_and_hold_no_secret():
    assert {"Secret", "Ingress", "Service"}.isdisjoint(every("kind"))
    assert [service["type"] for service in every("service")] == ["ClusterIP"] * 2
    assert not every("hostPort") + every("hostNetwork") + every("nodePort") + every("ipBlock")
    names = [*every("data")[0], *(one["name"] for env in every("env") for one in env)]
    assert not re.search("KEY|SECRET|TOKEN|PASSWORD", " ".join(names))
    (jupyter,) = [args for args in every("args") if args[0] == "jupyter"]
    assert "--ip=127.0.0.1" in jupyter


def test_one_network_policy_covers_every_pod():
    (policy,) = [one for one in OBJECTS if one["kind"] == "NetworkPolicy"]
    assert policy["spec"]["podSelector"] == {}
    assert all(rule["from"] for rule in policy["spec"]["ingress"])
    placed = [one for one in OBJECTS if one["kind"] not in ("Namespace", "Kustomization")]
    assert {one["metadata"]["namespace"] for one in placed} == {policy["metadata"]["namespace"]}


def test_every_pod_has_a_bound_on_its_temporary_storage():
    sizes = {parse_bytes(folder["sizeLimit"]) for folder in every("emptyDir")}
    for container in (one for some in every("containers") for one in some):
        asked, most = (container["resources"][one] for one in ("requests", "limits"))
        assert asked["ephemeral-storage"] == most["ephemeral-storage"]
        assert parse_bytes(most["ephemeral-storage"]) <= min(sizes)


def test_clients_are_told_how_far_their_clusters_grow():
    def told(kind):
        (client,) = [one for one in OBJECTS if one["kind"] == kind]
        (env,) = [found["env"] for found in mappings(client) if "env" in found]
        settings = dask.config.collect_env({one["name"]: one["value"] for one in env})
        return dask.config.get("bigspatial.max-workers", config=settings)

    (job,) = [one for one in OBJECTS if one["kind"] == "DaskJob"]
    assert told("DaskJob") == job["spec"]["cluster"]["spec"]["worker"]["replicas"]
    assert [told("Deployment")] == every("maximum")


def test_workers_on_a_queue_leave_at_different_times_before_it_ends_them():
    job = yaml.safe_load((FOLDER / "slurm/jobqueue.yaml").read_text())["jobqueue"]["slurm"]
    flags = dask_worker.main.make_context("worker", job["worker-extra-args"]).params
    lifetime, stagger = (parse_timedelta(flags[one]) for one in ("lifetime", "lifetime_stagger"))
    assert 0 < stagger < pd.Timedelta(job["walltime"]).total_seconds() - lifetime


def test_compose_publishes_to_loopback_alone():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert ports == ["127.0.0.1:8787:8787"]


@pytest.mark.parametrize(
    "line",
    [args for args in every("args") if args[0] != "jupyter"]
    + [service["command"] for service in SERVICES.values() if "command" in service],
    ids=lambda line: line[1],
)
def test_each_container_is_given_flags_that_exist(line):
    commands = {"worker": dask_worker.main, "scheduler": dask_scheduler.main, **main.commands}
    arguments = [re.sub(r"\$\{\w+:-(\w+)}", r"\1", word) for word in line[2:]]
    assert commands[line[1]].make_context(line[1], arguments).args == []


def test_warm_offers_every_job():
    assert list(main.commands["warm"].params[0].type.choices) == list(warming._JOBS)
