"""The image's recipe, built on a Debian that is made here, since no registry may be at hand."""

import json
import os
import re
import shlex
import shutil
import sys
import tomllib
import uuid

import pytest
from packaging.requirements import Requirement
from servers import ROOT, shell

CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"
RECIPE = (ROOT / "deployment/image/Dockerfile").read_text()
DEFAULTS = {name: value.strip('"') for name, value in re.findall(r"^ARG (\w+)=(.*)", RECIPE, re.M)}


@pytest.fixture(scope="module")
def buildah(tmp_path_factory):
    folder = tmp_path_factory.mktemp("containers")

    def run(*arguments):
        return shell("buildah", "--root", folder / "root", "--runroot", folder / "run", *arguments)

    yield run
    run("rm", "--all")
    run("rmi", "--all", "--force")


@pytest.fixture(scope="module")
def image(buildah):
    debian = ROOT / "build" / "debian"
    if not debian.exists():
        draft = debian.with_name(f"debian-{uuid.uuid4().hex}")
        draft.mkdir(parents=True)
        shell("debootstrap", "--variant=minbase", "bookworm", draft)
        shutil.rmtree(draft / "var/cache/apt/archives")
        draft.rename(debian)
    base = buildah("from", "scratch").stdout.strip()
    buildah("add", base, debian, "/")
    # pip should trust whatever this machine does, such as a proxy.
    buildah("copy", base, CERTIFICATES, "/etc/trusted.crt")
    path = "PATH=/usr/sbin:/usr/bin:/sbin:/bin"
    buildah("config", "--env", "PIP_CERT=/etc/trusted.crt", "--env", path, base)
    buildah("commit", base, "localhost/base")
    buildah(
        *("bud", "--pull-never", "--network=host", "--build-arg=BASE=localhost/base"),
        *("--file", ROOT / "deployment/image/Dockerfile", "--tag", "localhost/bigspatial", ROOT),
    )
    return json.loads(buildah("inspect", "localhost/bigspatial").stdout)["OCIv1"]["config"]


@pytest.fixture
def inside(buildah, image):
    container = buildah("from", "--pull-never", "localhost/bigspatial").stdout.strip()

    def run(line, *flags):
        flags = ("--network=none", "--env=NUMBA_DEBUG_CACHE=1", *flags)
        return buildah(
            "run", *flags, container, "--", *image["Entrypoint"], "sh", "-c", line
        ).stdout

    return run


def scores(output):
    return output[output.index("Against the truth") :].splitlines()[1:5]


def test_the_demo_runs_without_root_or_compiling(inside):
    output = inside("id -u && bigspatial demo --width 96 && ls demo-output")
    assert output.startswith("1000\n")
    assert "data loaded" in output
    assert "data saved" not in output
    assert output.split()[-2:] == ["demo.png", "filled.zarr"]

    homeless = inside("bigspatial demo --width 96 --out /tmp/demo", "--user=4242", "--env=HOME=/")
    assert "data saved" not in homeless
    assert scores(homeless) == scores(output)


def test_another_processor_compiles_its_own_kernels_to_the_same_result(inside):
    usual = inside("bigspatial demo --width 48")
    other = inside("bigspatial demo --width 48", "--env=NUMBA_CPU_NAME=generic")
    assert "data saved" in other
    assert scores(other) == scores(usual)


def test_the_image_has_what_the_recipes_start(inside):
    inside("dask scheduler --help && jupyter lab --version && python -c 'import s3fs, bokeh'")
    versions = inside("pip freeze").split()
    assert {f"{name}=={DEFAULTS['DASK']}" for name in ("dask", "distributed")} <= {*versions}


def test_all_that_the_recipe_installs_has_a_wheel_for_arm(tmp_path):
    line = re.search(r"pip install --no-cache-dir (.*)", RECIPE.replace("\\\n", ""))[1]
    own, *others = shlex.split(re.sub(r"\$\{(\w+)}", lambda found: DEFAULTS[found[1]], line))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = list(project["dependencies"])
    for extra in own.removesuffix("]").split("[")[1].split(","):
        wanted += project["optional-dependencies"][extra]
    for one in map(Requirement, others):  # pip would judge the markers by this machine.
        if one.marker is None or one.marker.evaluate({"platform_machine": "aarch64"}):
            wanted.append(f"{one.name}{one.specifier}")
    platforms = ["manylinux2014", *(f"manylinux_2_{glibc}" for glibc in range(17, 37))]
    shell(
        *(sys.executable, "-m", "pip", "install", "--dry-run", "--ignore-installed", "--quiet"),
        *("--only-binary=:all:", "--python-version=3.11", f"--target={tmp_path}", *wanted),
        *(f"--platform={platform}_aarch64" for platform in platforms),
    )


def test_the_compose_file_is_valid_and_publishes_to_loopback_alone(tmp_path):
    file = ROOT / "deployment/compose/compose.yaml"
    own = {"PATH": os.environ["PATH"], "DATA": str(tmp_path)}
    said = shell(
        "docker-compose", "-f", file, "--profile=client", "config", "--format=json", env=own
    )
    services = json.loads(said.stdout)["services"]
    assert services.keys() == {"scheduler", "worker", "client"}
    ports = [port for service in services.values() for port in service.get("ports", ())]
    assert [(port["host_ip"], port["target"]) for port in ports] == [("127.0.0.1", 8787)]
