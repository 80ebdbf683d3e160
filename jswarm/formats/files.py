"""Writing a file whole or not at all, and refusing one that cannot be read."""

import contextlib
import functools
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

_PIECE = 2**20  # the bytes to hold at once while a compressed member is measured


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file to write, which takes the place of `path` only if all goes well."""
    target = path.resolve()
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        if path.exists() and not path.is_file():
            # A pipe or a device has no content to keep, and must stay what it is.
            with open(path, "wb") as file:
                yield file
            return
        with open(temporary, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is truncated, damaged or not a jswarm file ({error}); restore it from a copy, or "
        "use another path"
    )


def too_new(path: Path, version: object, newest: int) -> ValueError:
    return ValueError(
        f"{path} has format version {version}, and this jswarm reads up to {newest}; upgrade jswarm"
    )


def check_npy(file: IO[bytes], size: float, name: str) -> None:
    """NumPy allocates what an array's header claims before it reads any of the array."""
    npy = np.lib.format
    is_first = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size - file.tell():
        raise ValueError(f"{name} claims more values than it holds")


def open_npz(file: IO[bytes]) -> np.lib.npyio.NpzFile:
    """An archive whose arrays are checked. Its directory may overstate their sizes too."""
    size, magic = os.fstat(file.fileno()).st_size, np.lib.format.MAGIC_PREFIX
    with zipfile.ZipFile(file) as archive:
        if sum(member.compress_size for member in archive.infolist()) > size:
            raise ValueError("its directory claims more values than it holds")
        for member in archive.infolist():
            with archive.open(member) as part:
                held = min(member.file_size, member.compress_size)
                if member.compress_type != zipfile.ZIP_STORED:
                    held = sum(map(len, iter(functools.partial(part.read, _PIECE), b"")))
                    part.seek(0)
                if part.read(len(magic)) == magic:
                    part.seek(0)
                    check_npy(part, held, member.filename)
    return np.lib.npyio.NpzFile(file, allow_pickle=False)
