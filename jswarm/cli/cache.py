"""The command's cache of compiled code, which lets a second run start sooner."""

import contextlib
import glob
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jswarm.core import checks

LARGEST_CACHE = 2**28
_CACHE_FAULT = re.compile(
    r"Error (?P<act>reading|writing) persistent compilation cache entry for '(?P<program>[^'/]+)'"
)


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """The command owns its process, so unlike the library it may set JAX's options.

    A folder that the user has given to JAX is the user's to look after.
    """
    folder = None if os.environ.get("JAX_COMPILATION_CACHE_DIR") else _private_folder()
    if folder:
        prune(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    try:
        with _replacing_damaged(folder) if folder else contextlib.nullcontext():
            yield
    finally:
        if folder:
            prune(folder)


@contextlib.contextmanager
def _replacing_damaged(folder: Path) -> Iterator[None]:
    """JAX warns of an entry that it cannot read, and compiles, but never writes over a file.

    Its warning names the program and not the entry, so all those of that name are deleted.
    """
    show = warnings.showwarning

    def delete_or_show(message: Warning | str, *rest: Any, **named: Any) -> None:
        found = _CACHE_FAULT.match(str(message))
        for path in folder.glob(glob.escape(found["program"]) + "-*") if found else ():
            with contextlib.suppress(OSError):
                path.unlink()
        if not found or found["act"] == "writing":
            show(message, *rest, **named)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", "Error reading persistent compilation cache")
        warnings.showwarning = delete_or_show
        yield


def prune(folder: Path, limit: int = LARGEST_CACHE) -> None:
    """Delete what others wrote, and the files that were used longest ago, down to `limit` bytes.

    JAX's own limit locks the folder for each entry, which holds up the jobs of a cluster, and
    fails on entries that were written without it.
    """
    entries = []
    for path in folder.rglob("*"):
        # Another run may be pruning too.
        with contextlib.suppress(OSError):
            status = path.lstat()
            if not _is_own(status):
                path.unlink()
            elif path.is_file():
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > limit:
            with contextlib.suppress(OSError):
                path.unlink()


def _private_folder() -> Path | None:
    """Whoever can write to the cache can run code as its user, and it holds the user's data."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jswarm"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not (_is_own(folder.lstat()) and _is_own(folder.stat())):
            checks.warn(f"{folder} belongs to another user, so compiled code is not cached")
            return None
        folder.chmod(0o700)
    except (OSError, RuntimeError):
        return None
    return folder


def _is_own(status: os.stat_result) -> bool:
    return not hasattr(os, "geteuid") or status.st_uid == os.geteuid()
