"""A real API server and the Dask operator. With no node, pods are admitted but never run."""

import asyncio
import json
import logging
import os
import secrets
import sys
from importlib.resources import files
from urllib.request import urlopen

import pytest
import yaml
from distributed import Client, wait
from servers import ROOT, Servers, free_port, is_listening, shell, until

MANIFESTS = ROOT / "deployment" / "kubernetes"
CHART = files("dask_kubernetes") / "operator/deployment/helm/dask-kubernetes-operator"


def kubectl(*arguments, **options):
    return shell("kubectl", "--namespace=bigspatial", *arguments, **options)


def listed(kind):
    return json.loads(kubectl("get", kind, "--output=json").stdout)["items"]


def rendered(name):
    return list(yaml.safe_load_all(shell("kubectl", "kustomize", MANIFESTS / name).stdout))


def apply(objects, *flags, **options):
    text = yaml.safe_dump_all(objects)
    return kubectl("apply", "--validate=strict", *flags, "--filename=-", input=text, **options)


def start_api_server(servers):
    folder, token = servers.folder, secrets.token_hex(16)
    etcd, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    port = free_port()
    shell("openssl", "genrsa", "-out", folder / "sa.key", 2048)
    (folder / "tokens.csv").write_text(f"{token},admin,1,system:masters\n")
    servers.start(
        *("etcd", f"--data-dir={folder}/etcd", f"--listen-peer-urls={peers}"),
        *(f"--listen-client-urls={etcd}", f"--advertise-client-urls={etcd}"),
    )
    servers.start(
        *("kube-apiserver", f"--etcd-servers={etcd}", f"--secure-port={port}"),
        *("--bind-address=127.0.0.1", "--advertise-address=127.0.0.1"),
        *("--endpoint-reconciler-type=none", f"--cert-dir={folder}/certs"),
        *(f"--token-auth-file={folder}/tokens.csv", "--authorization-mode=RBAC"),
        "--service-cluster-ip-range=10.0.0.0/24",
        f"--service-account-issuer=https://127.0.0.1:{port}",
        f"--service-account-key-file={folder}/sa.key",
        f"--service-account-signing-key-file={folder}/sa.key",
    )
    until((folder / "certs/apiserver.crt").exists)
    where = (
        f"--server=https://127.0.0.1:{port}",
        f"--certificate-authority={folder}/certs/apiserver.crt",
    )
    shell("kubectl", "config", "set-cluster", "test", *where)
    shell("kubectl", "config", "set-credentials", "admin", f"--token={token}")
    shell("kubectl", "config", "set-context", "test", "--cluster=test", "--user=admin")
    shell("kubectl", "config", "use-context", "test")
    until(lambda: kubectl("get", "--raw=/readyz", check=False).returncode == 0)


@pytest.fixture(scope="module", autouse=True)
def operator(tmp_path_factory):
    with Servers(tmp_path_factory.mktemp("k8s")) as servers, pytest.MonkeyPatch.context() as patch:
        patch.delenv("KUBERNETES_SERVICE_HOST", raising=False)
        patch.setenv("KUBECONFIG", str(servers.folder / "kubeconfig"))
        patch.setenv("KUBECACHEDIR", str(servers.folder / "cache"))
        start_api_server(servers)
        kubectl("apply", "--filename", CHART / "crds")
        kubectl("wait", "--for=condition=Established", "crd", "--all", "--timeout=120s")
        apply(rendered("base"))
        servers.start(
            *("kube-controller-manager", f"--kubeconfig={os.environ['KUBECONFIG']}"),
            *("--secure-port=0", "--leader-elect=false"),
            "--controllers=deployment,replicaset,serviceaccount,garbagecollector",
        )
        servers.start(
            *("kopf", "run", "-m", "dask_kubernetes.operator.controller"),
            *("--standalone", "--namespace=bigspatial"),
        )
        until(lambda: listed("serviceaccounts"))
        yield
        servers.assert_private()


def components(cluster):
    labels = [pod["metadata"]["labels"] for pod in listed("pods")]
    own = [one for one in labels if one.get("dask.org/cluster-name") == cluster]
    return sorted(one["dask.org/component"] for one in own)


def test_the_cluster_becomes_pods_and_a_private_service():
    objects = rendered("cluster")
    apply(objects, "--dry-run=server")
    # A live autoscaler would call the scheduler, which never runs here.
    apply([one for one in objects if one["kind"] != "DaskAutoscaler"])
    until(lambda: components("bigspatial") == ["scheduler", "worker", "worker"])
    until(lambda: any(pod["metadata"]["name"].startswith("jupyter") for pod in listed("pods")))

    (service,) = listed("services")
    assert service["metadata"]["name"] == "bigspatial-scheduler"
    assert service["spec"]["type"] == "ClusterIP"
    selector = ",".join(map("=".join, service["spec"]["selector"].items()))
    assert len(kubectl("get", "pods", "--selector", selector, "--output=name").stdout.split()) == 1
    images = {one["image"] for pod in listed("pods") for one in pod["spec"]["containers"]}
    assert images == {"registry.example.org/bigspatial:0.2.0"}


def test_the_job_gets_a_cluster_and_gives_it_back():
    apply(rendered("job"))
    until(lambda: components("fill") == ["job-runner", "scheduler", *["worker"] * 8])
    (runner,) = [pod for pod in listed("pods") if pod["metadata"]["name"] == "fill-runner"]
    (container,) = runner["spec"]["containers"]
    assert container["image"] == "registry.example.org/bigspatial:0.2.0"
    environment = {one["name"]: one["value"] for one in container["env"]}
    assert environment["DASK_SCHEDULER_ADDRESS"].startswith("tcp://fill-scheduler.bigspatial.")

    done = json.dumps({"status": {"phase": "Succeeded"}})
    kubectl("patch", "pod", "fill-runner", "--subresource=status", "--patch", done)
    until(lambda: components("fill") == ["job-runner"])
    until(lambda: listed("daskjobs")[0]["status"]["jobStatus"] == "Successful")


def test_the_operator_sizes_a_scheduler_and_retires_a_worker_over_http(servers, monkeypatch):
    from dask_kubernetes.operator.controller import controller

    (settings,) = [one["data"] for one in rendered("base") if one["kind"] == "ConfigMap"]
    env = os.environ | {name: one for name, one in settings.items() if name.startswith("DASK_")}
    dask, (port, http) = (sys.executable, "-m", "dask"), (free_port(), free_port())
    address, private = f"tcp://127.0.0.1:{port}", ("--host=127.0.0.1", "--dashboard-address")
    servers.start(*dask, "scheduler", f"--port={port}", *private, f"127.0.0.1:{http}", env=env)
    until(lambda: is_listening(port))

    async def scheduler_address(*_, port_name="tcp-comm", **__):
        assert port_name == "http-dashboard", "It fell back on Dask's own protocol."
        return f"http://127.0.0.1:{http}"

    monkeypatch.setattr(controller, "get_scheduler_address", scheduler_address)
    assert urlopen(f"http://127.0.0.1:{http}/health").status == 200
    with Client(address) as client:
        waiting = client.submit(int)
        until(lambda: asyncio.run(controller.get_desired_workers("scheduler", "bigspatial")) == 1)
        for name in "ab":
            flags = f"--name={name}", "--nthreads=1", "--no-nanny", *private, "127.0.0.1:0"
            servers.start(*dask, "worker", address, *flags, env=env)
        client.wait_for_workers(2)
        held = [client.scatter(name, workers=[name]) for name in "ab"]  # It cannot be made again.
        wait(waiting)
        servers.assert_private()
        how = "scheduler", "workers", "bigspatial", logging.getLogger(__name__)
        assert asyncio.run(controller.retire_workers(1, *how)) in (["a"], ["b"])
        assert client.gather(held) == ["a", "b"]


def test_the_namespace_refuses_a_pod_that_may_be_root():
    spec = {"containers": [{"name": "root", "image": "bigspatial"}]}
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "root"}, "spec": spec}
    assert "violates PodSecurity" in apply([pod], "--dry-run=server", check=False).stderr
