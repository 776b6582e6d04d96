"""How numerical loops are compiled (serial, without the GIL), and where they are cached."""

import hashlib
import os
import re
import shutil
import stat
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic

_SETTINGS: Any = numba.config

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from bigspatial\.([\w.]+) import", re.MULTILINE)
_INTERNAL: dict[str, Any] = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}

SCRATCH_SIZE = 64


def processor_features() -> str:
    """Those that numba compiles for, as in "+avx2,-avx512f"."""
    features = _SETTINGS.CPU_FEATURES
    return get_host_cpu_features() if features is None else features


@cache
def processor_tag() -> str:
    """Names the processor that numba compiles for.

    numba's index tells processors apart, but numbers their files without a lock. Unlike nodes
    that share a home could so be handed each other's machine code, unless the names differ.
    """
    name = binding.get_host_cpu_name() if _SETTINGS.CPU_NAME is None else _SETTINGS.CPU_NAME
    return hashlib.sha256(f"{name} {processor_features()}".encode()).hexdigest()[:6]


def cached(function: Callable[..., Any], **options: Any) -> Dispatcher:
    """`numba.njit`, with a cache wherever one can be had."""
    kernel = _cached_in(_SETTINGS.CACHE_DIR, function, options)
    if kernel is None and (folder := _private_folder()):
        kernel = _cached_in(folder, function, options)
    if kernel is None:
        return numba.njit(function, **options)
    installed = Path(function.__code__.co_filename).with_name("__pycache__")
    _adopt(installed, Path(cast(str, kernel.stats.cache_path)))
    return kernel


def _cached_in(
    folder: str, function: Callable[..., Any], options: dict[str, Any]
) -> Dispatcher | None:
    usual, _SETTINGS.CACHE_DIR = _SETTINGS.CACHE_DIR, folder
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # Nowhere to write.
        return None
    finally:
        _SETTINGS.CACHE_DIR = usual


@cache
def _private_folder() -> str | None:
    """A temporary folder that only this user can write, since numba runs what it finds there."""
    with suppress(OSError, AttributeError):  # Windows has no user numbers.
        folder = Path(tempfile.gettempdir(), f"bigspatial-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o22:
            return str(folder)
    return None


@cache
def _adopt(installed: Path, folder: Path) -> None:
    """Copy kernels that came with a read-only installation to the cache in use."""
    if installed == folder or os.access(installed, os.W_OK):
        return
    with suppress(OSError):
        for index in installed.glob(f"*_{processor_tag()}-*.nbi"):
            if not (folder / index.name).exists():
                for file in (*installed.glob(f"{index.stem}.*.nbc"), index):
                    draft = shutil.copyfile(file, folder / f"{uuid.uuid4().hex}.tmp")
                    os.replace(draft, folder / file.name)


def compiled(function: Function) -> Function:
    """Compile a loop that Python calls. Dask supplies the parallelism, so it is serial."""
    # numba notices changes to a function's own file alone, yet caches its callees with it.
    # It names the cache after the function, so a digest in that name keeps upgrades safe.
    digest = _source_digest(Path(function.__code__.co_filename))
    function.__qualname__ += f"_{digest}_{processor_tag()}"
    return cast(Function, cached(function, nogil=True, error_model="numpy"))


def helper(function: Function) -> Function:
    """Compile a function that only other compiled code calls."""
    return cast(Function, numba.njit(function, **_INTERNAL))


def inlined(function: Function) -> Function:
    """As `helper`, for the few lines of an innermost loop, where a call would cost too much."""
    return cast(Function, numba.njit(function, forceinline=True, **_INTERNAL))


@cache
def _source_digest(path: Path) -> str:
    """A digest of a module and of all that it imports from this package."""
    source = path.read_text(encoding="utf-8")
    imported = [_PACKAGE / f"{name.replace('.', '/')}.py" for name in _IMPORT.findall(source)]
    parts = [source, *(_source_digest(module) for module in imported if module.exists())]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:10]


def uncounted(function: Function) -> Function:
    """Let a `helper` or `inlined` function borrow its arrays. It must not make or return one.

    Counting references to each array of a tuple would cost more than a short query does.
    """
    function.targetoptions["_nrt"] = False  # type: ignore[attr-defined]
    return function


@intrinsic
def _scratch(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.float64), SCRATCH_SIZE)

    return types.CPointer(types.float64)(), generate


# `scratch()` gives SCRATCH_SIZE floats on the stack, which last until the caller returns.
scratch: Any = _scratch
