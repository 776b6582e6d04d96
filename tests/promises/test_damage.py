"""A store or checkpoint that is not as it was written is refused."""

import json
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
import zarr
from promises import stores

import bigspatial as bs
from bigspatial.engine.scratch import read_value, write_values

pytestmark = pytest.mark.filterwarnings("ignore::bigspatial.ConvergenceWarning")


@contextmanager
def holding(file, content):
    """None removes the file."""
    before = file.read_bytes()
    file.unlink() if content is None else file.write_bytes(content)
    yield
    file.write_bytes(before)


def flipped(content, at):
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def saved_again(name, folder):
    old = stores.unpacked(min(stores.FOLDER.glob(f"*/{name}.zip")), folder) / stores.STORE
    bs.load(old).save(folder / "new.zarr")
    return folder / "new.zarr"


@pytest.mark.parametrize("name", [*(f"fit-{one}" for one in stores.FITS), "graph-nngp"])
def test_every_file_of_a_store_is_checked(name, tmp_path):
    store = saved_again(name, tmp_path)
    for number, file in enumerate(sorted(one for one in store.rglob("*") if one.is_file())):
        content = file.read_bytes()
        damage = [flipped(content, len(content) // 2), None, content[:-1]][number % 3]
        damage = content[:-1] if file == store / "zarr.json" else damage
        with holding(file, damage), pytest.raises(bs.DataError, match="damaged"):
            bs.load(store)
    bs.load(store)


@pytest.mark.parametrize(
    "alter",
    [
        lambda root: root["bigspatial_fit"]["values"].update(nugget=0.5),
        lambda root: root["bigspatial_fit"].update(format_version=1),
        lambda root: root["bigspatial_checksums"]["files"].popitem(),
        lambda root: root.pop("bigspatial_checksums"),
        lambda root: root.pop("bigspatial_steps"),
    ],
)
def test_an_altered_header_is_refused(alter, tmp_path):
    store = saved_again("fit-nngp-rasters", tmp_path)
    root = json.loads((store / "zarr.json").read_text())
    alter(root["attributes"])
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(bs.DataError, match=r"damaged.*header"):
        bs.load(store)


def test_a_sound_chunk_in_the_wrong_place_is_refused(tmp_path):
    store = saved_again("fit-nngp-posterior", tmp_path)
    shutil.copy(store / "draws/values/c/0/0/0", store / "draws/values/c/1/0/0")
    with pytest.raises(bs.DataError, match=r"damaged.*'draws'"):
        bs.load(store)


def test_a_user_may_annotate_a_fit(tmp_path):
    store = saved_again("fit-nngp", tmp_path)
    summary = bs.load(store).summary()
    root = zarr.open_group(store, mode="a")
    root.attrs["license"] = "CC0"
    root.create_group("notes")
    assert bs.load(store).summary() == summary


@pytest.mark.parametrize("name", stores.CHECKPOINTS)
def test_every_file_of_a_checkpoint_is_checked(name, tmp_path):
    how = {"checkpoint": tmp_path} | (stores.SHORT if name.endswith("chains") else {})
    job, table = stores.CHECKPOINTS[name], stores.survey()
    summary = job(table, **how).summary()
    kinds = {(one.suffix, len(one.name)): one for one in tmp_path.iterdir() if one.is_file()}
    for file in kinds.values():
        content = file.read_bytes()
        at = content.index(b"NUMPY") + 125 if file.suffix != ".json" else len(content) // 2
        with holding(file, flipped(content, at)), pytest.raises(bs.DataError, match="checkpoint"):
            job(table, **how)
    for file in tmp_path.glob("?" * 32 + ".*"):
        file.write_bytes(b"")
        break
    assert job(table, **how).summary() == summary


def test_no_byte_of_a_scratch_file_changes_its_value_unseen(tmp_path):
    value = {"a": np.arange(3.0), "b": 7, "none": np.empty((0, 2))}
    write_values(file := tmp_path / "0", {0: value})
    content = file.read_bytes()
    for at in range(len(content)):
        file.write_bytes(flipped(content, at))
        try:
            found = read_value(file, 0)
        except (ValueError, LookupError):
            continue
        np.testing.assert_equal(found, value)
