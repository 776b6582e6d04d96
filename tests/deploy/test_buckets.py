"""Maps, saved fits and checkpoints in an object store."""

import functools
import shlex

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import bigspatial as bs
from bigspatial.cli.main import main
from bigspatial.engine.likelihood import Likelihood
from bigspatial.io import storage
from bigspatial.io.write import chunks
from bigspatial.io.write.destinations import fingerprint_of, replacing

KNOWN = bs.Matern(0.5, 1.0, 0.3)
SAMPLING = {"draws": 6, "warmup": 6, "chains": 1, "seed": 1}


def survey(size=80):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(size=(size, 2)), columns=["x", "y"])
    table["z"] = np.sin(5 * table.x) + table.y + rng.normal(0, 0.1, size)
    return table.assign(w=table.z + rng.normal(0, 0.3, size))


def lattice(start=0.0):
    values = start + np.arange(24.0).reshape(4, 6)
    return xr.Dataset({"z": (("y", "x"), values)}, {"y": range(4), "x": range(6)}).chunk(x=2)


def objects(url):
    system, key = fsspec.core.url_to_fs(url, use_listings_cache=False)
    return [name[len(key) + 1 :] for name in system.find(key)]


def stored(url):
    with storage.zarr_store(storage.place(url)) as store:
        return xr.open_zarr(store).load()


def run(line, status=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def count_calls(monkeypatch, owner, name, failing_from=None):
    calls, real = [], getattr(owner, name)

    @functools.wraps(real)
    def counted(*args, **kwargs):
        calls.append(args)
        if failing_from is not None and len(calls) >= failing_from:
            raise storage.ObjectStoreError("The object store failed.")
        return real(*args, **kwargs)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.parametrize("suffix", [".zarr", ".nc", ".tif", ".csv", ".parquet"])
def test_a_map_is_read_back_and_nothing_else_is_left(bucket, suffix):
    bs.write(lattice(), f"{bucket}/map{suffix}")
    found = bs.read(f"{bucket}/map{suffix}", "z")
    assert sorted(found["z"].values) == list(range(24))
    assert {name.split("/")[0] for name in objects(bucket)} <= {f"map{suffix}", "map.csv.json"}


def test_what_is_there_is_kept_unless_it_may_be_replaced(bucket):
    bs.write(lattice().assign(old=lattice().z), f"{bucket}/map.zarr")
    with pytest.raises(bs.DataError, match="already exists"):
        bs.write(lattice(1), f"{bucket}/map.zarr")
    bs.write(lattice(1), f"{bucket}/map.zarr", overwrite=True)
    assert stored(f"{bucket}/map.zarr").z.min() == 1
    assert not any("old" in name for name in objects(bucket))

    storage.place(f"{bucket}/notes.zarr/thesis.txt").write_bytes(b"mine")
    with pytest.raises(bs.DataError, match="never replaced"):
        bs.write(lattice(), f"{bucket}/notes.zarr", overwrite=True)
    refusal = run(f"fill {bucket}/map.zarr --value z --out {bucket}/map.zarr --overwrite", 2)
    assert "would change the input" in refusal


@pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda **how: bs.NNGP(bs.Matern(0.5)).fit(survey(), "z", **how),
        lambda **how: bs.NNGP(bs.Matern(0.5)).sample(survey(), "z", **SAMPLING, **how),
        lambda **how: bs.NNGP(KNOWN, latent=True).sample(survey(), "z", **SAMPLING, **how),
        lambda **how: bs.FGP(0.2, basis=None).fit(survey(), "z", **how),
        lambda **how: bs.GraphicalGP(KNOWN, graph=[("z", "w")]).fit(survey(30), ["z", "w"], **how),
    ],
    ids=["fit", "posterior", "latent", "fgp", "graphical"],
)
def test_every_kind_of_fit_is_checkpointed_saved_and_loaded(bucket, make):
    fit, sites = make(checkpoint=f"{bucket}/progress"), survey(5)
    assert len(objects(f"{bucket}/progress")) > 1
    fit.save(f"{bucket}/fit.zarr")
    for other in (bs.load(f"{bucket}/fit.zarr"), make(checkpoint=f"{bucket}/progress")):
        xr.testing.assert_allclose(other.predict(sites), fit.predict(sites), rtol=1e-12)


@pytest.mark.parametrize(
    ("owner", "step", "call"),
    [(Likelihood, "_reduce", 3), (chunks, "_check_complete", 1), (storage.RemotePath, "copy", 2)],
    ids=["fitting", "mapping", "publishing"],
)
def test_a_failure_leaves_no_map_and_the_same_command_resumes(
    bucket, monkeypatch, owner, step, call
):
    storage.place(f"{bucket}/in.csv").write_bytes(survey().to_csv(index=False).encode())
    job = f"fill {bucket}/in.csv --value z --model nngp --nu 0.5 --resolution 0.1 --out {bucket}"
    with monkeypatch.context() as patch:
        whole = count_calls(patch, Likelihood, "_reduce")
        run(f"{job}/undisturbed.zarr")
    with monkeypatch.context() as patch:
        count_calls(patch, owner, step, failing_from=call)
        assert "object store failed" in run(f"{job}/map.zarr", 2)
    assert {".zgroup", ".zmetadata"}.isdisjoint(objects(f"{bucket}/map.zarr"))

    sums = count_calls(monkeypatch, Likelihood, "_reduce")
    writes = count_calls(monkeypatch, chunks, "_write_block")
    assert "Resuming" in run(f"{job}/map.zarr")
    assert len(sums) < len(whole)
    assert step == "_reduce" or not writes
    xr.testing.assert_equal(stored(f"{bucket}/map.zarr"), stored(f"{bucket}/undisturbed.zarr"))
    assert not any("partial" in name or "unfinished" in name for name in objects(bucket))


def test_a_single_file_such_as_a_report_is_put_in_place(bucket):
    with replacing(f"{bucket}/report.html", overwrite=False) as draft:
        draft.write_bytes(b"<p>")
    assert objects(bucket) == ["report.html"]
    assert storage.place(f"{bucket}/report.html").read_bytes() == b"<p>"


def test_a_fit_spills_to_a_bucket(bucket):
    model = bs.NNGP(KNOWN, nugget=0.1)
    spilling = {"spill": True, "scratch": f"{bucket}/scratch", "partition-size": 40}
    with dask.config.set({f"bigspatial.{name}": one for name, one in spilling.items()}):
        fit = model.fit(survey(), "z")
        assert objects(f"{bucket}/scratch")
    assert fit.log_likelihood() == pytest.approx(model.fit(survey(), "z").log_likelihood())


def test_a_changed_input_starts_afresh(bucket):
    source, prints = storage.place(f"{bucket}/in.csv"), []
    for content in (b"1", b"2"):
        source.write_bytes(content)
        prints += [fingerprint_of([source.url], {}), fingerprint_of([source.url], {})]
    assert prints[0] == prints[1] != prints[2] == prints[3]


def test_the_commands_take_a_fit_in_a_bucket(bucket, tmp_path):
    survey().to_csv(tmp_path / "in.csv", index=False)
    run(f"fit {tmp_path}/in.csv --value z --nu 0.5 --out {bucket}/fit.zarr")
    assert "bigspatial predict" in run(f"info {bucket}/fit.zarr")
    run(f"predict {bucket}/fit.zarr --resolution 0.2 --out {tmp_path}/map.nc")
    assert xr.load_dataset(tmp_path / "map.nc").z.notnull().all()
    with pytest.raises(bs.DataError, match="does not exist"):
        bs.load(f"{bucket}/other.zarr")
