"""The public interface as a listing. `python -m promises.interface`, run in tests/, adds to it."""

import inspect
import sys
import tempfile
import textwrap
from dataclasses import fields, is_dataclass
from pathlib import Path

import click
import xarray as xr
from promises import stores

import bigspatial as bs
from bigspatial.cli.flags import MODELS
from bigspatial.cli.main import main

LISTING = Path(__file__).with_name("interface.txt")
_HEADING = """\
# All that bigspatial promises. Entries and words may be added. One goes or changes
# only with an upgrade step in CHANGELOG.md.
# Python: a member alone is an attribute. A call lists its arguments and their defaults, numbered
# if they may go by position. ** passes further keywords on, to `read` unless its docs name another.
# Commands: how many values a flag takes, its other spellings, its choices and its default.
"""
_MADE_FOR_USERS = ("Fit", "Posterior", "Kernel", "NeighborGraph", "Validation")  # Not by them.
_KINDS = {
    "nngp": "fit of NNGP",
    "boragp": "fit of BORAGP",
    "visgp": "fit of VisGP",
    "fgp": "fit of FGP",
    "graphical": "fit of GraphicalGP",
    "latent": "latent fit",
    "nngp-posterior": "response posterior",
    "graphical-posterior": "posterior of GraphicalGP",
    "latent-posterior": "latent posterior",
}


def arguments(*functions, bound=False):
    """Of the first, and of each later one that it passes its keywords on to."""
    words = {}
    for function in functions:
        given = [*inspect.signature(function).parameters.values()][bound:]
        for place, one in enumerate(given, 1):
            word = one.name if one.default is one.empty else f"{one.name}={one.default!r}"
            if one.kind is one.POSITIONAL_OR_KEYWORD:
                words.setdefault(one.name, f"{place}:{word}")
            elif one.kind is one.KEYWORD_ONLY:
                words.setdefault(one.name, word)
        if not any(one.kind is one.VAR_KEYWORD for one in given):
            return [word.replace(" ", "") for word in words.values()]
    return [*(word.replace(" ", "") for word in words.values()), "**"]


def members(label, thing):
    """Of a class or an instance, less those that other packages give it."""
    kind = thing if isinstance(thing, type) else type(thing)
    own = [one for one in kind.__mro__ if one.__module__.startswith("bigspatial")]
    names = {name for one in own for name in vars(one)} | {*vars(thing)}
    names |= {one.name for one in fields(kind)} if is_dataclass(kind) else set()
    entries = {}
    for name in sorted(name for name in names if name == "__call__" or not name.startswith("_")):
        found = [vars(one)[name] for one in own if name in vars(one)]
        if found and isinstance(found[0], staticmethod):
            entries[f"{label}.{name}()"] = arguments(found[0].__func__)
        elif found and inspect.isfunction(found[0]):
            concrete = [one for one in found if not getattr(one, "__isabstractmethod__", False)]
            entries[f"{label}.{name}()"] = arguments(*concrete or found, bound=True)
        elif not (found and type(found[0]).__module__.startswith("sklearn")):
            entries[f"{label}.{name}"] = []
    return entries


def _names():
    entries = {}
    for name in (*bs.__all__, "SpatialRegressor"):
        thing, label = getattr(bs, name), f"bs.{name}"
        if inspect.ismodule(thing):
            entries |= {f"{label}.{one}()": arguments(vars(thing)[one]) for one in thing.__all__}
            continue
        if not isinstance(thing, type):
            entries[f"{label}()"] = arguments(thing)
            continue
        public = [one for one in thing.__mro__[1:-1] if one.__module__ == "builtins"][:1]
        public += [one for one in thing.__mro__[1:] if one.__name__ in bs.__all__]
        entries[label] = [f"is={one.__name__}" for one in public]
        if name not in _MADE_FOR_USERS and not issubclass(thing, Exception):
            entries[f"{label}()"] = arguments(thing)
        entries |= members(label, thing)
    return entries


def _results(folder):
    """What users are handed, beyond what its public class gives it."""
    entries, fits = {}, {}
    for name, label in _KINDS.items():
        archive = max(stores.FOLDER.glob(f"*/fit-{name}.zip"))
        fit = fits[name] = bs.load(stores.unpacked(archive, folder / name) / stores.STORE)
        base, label = bs.Posterior if isinstance(fit, bs.Posterior) else bs.Fit, f"<{label}>"
        own, usual = members(label, fit), members(label, base)
        assert not broken(usual, own), broken(usual, own)
        entries[label] = [f"is={base.__name__}"]
        entries |= {key: words for key, words in own.items() if words != usual.get(key)}
    others = {
        "fit.plot": fits["nngp"].plot,
        "validation.plot": bs.cross_validate(fits["nngp"], folds="loo").plot,
        "<result of dry_run>": inspect.signature(bs.dry_run).return_annotation,
        "DataArray.bigspatial": xr.DataArray().bigspatial,
        "Dataset.bigspatial": xr.Dataset().bigspatial,
    }
    for label, thing in others.items():
        entries |= members(label, thing)
    return entries


def _commands():
    entries = {f"bigspatial {flag}": [] for one in main.params for flag in one.opts}
    for name, command in main.commands.items():
        needed = entries[f"bigspatial {name}"] = []
        for place, one in enumerate(command.params, 1):
            is_flag, about = isinstance(one, click.Option), one.to_info_dict()
            first, *others = [*one.opts, *one.secondary_opts] if is_flag else [f"argument {place}"]
            count = 0 if about.get("is_flag") else "any" if one.nargs < 0 else one.nargs
            words = [f"values={count}", *(f"also={flag}" for flag in others)]
            words += ["repeats=True"] * one.multiple
            choices = MODELS if first == "--model" else getattr(one.type, "choices", ())
            words += [f"choice={choice}" for choice in choices]
            if isinstance(one.default, str | int) and (count or one.secondary_opts):
                words.append(f"default={one.default}")
            entries[f"bigspatial {name} {first}"] = words
            needed += [first.replace(" ", "-")] * one.required
    return entries


def current():
    with tempfile.TemporaryDirectory() as folder:
        return _names() | _results(Path(folder)) | _commands()


def promised():
    lines = LISTING.read_text().replace("\n    ", "  ").splitlines()
    parts = (line.partition("  ") for line in lines if not line.startswith("#"))
    return {key: words.split() for key, _, words in parts}


def broken(before, now):
    """What was taken away or changed; and what is newly required, which has no "="."""
    faults = [f"{key} is gone" for key in before if key not in now]
    for key in (key for key in before if key in now):
        faults += [f"{key} has lost {word}" for word in before[key] if word not in now[key]]
        new = [word for word in now[key] if word not in before[key]]
        faults += [f"{key} now needs {word}" for word in new if "=" not in word and word != "**"]
    return faults


def as_text(entries):
    how = {"subsequent_indent": "    ", "break_on_hyphens": False, "break_long_words": False}
    lines = (
        textwrap.fill(f"{key}  {' '.join(words)}", 100, **how) for key, words in entries.items()
    )
    return _HEADING + "".join(f"{line}\n" for line in lines)


if __name__ == "__main__":
    entries = current()
    if faults := broken(promised(), entries):
        sys.exit("\n".join(["The listing is unchanged, since promises would break:", *faults]))
    LISTING.write_text(as_text(entries))
