"""The file format of results and checkpoints: a NumPy .npz archive with a JSON manifest.

docs/file-formats.md describes it. Nothing in it is pickled.
"""

import dataclasses
import functools
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jswarm.formats import files

FORMAT = "jswarm"
VERSION = 1

# What a file holds: nested dicts, lists and tuples of arrays and plain values.
Content = dict[str, Any]


def as_path(name: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name}={path!r} must be a file's path")
    return Path(path).expanduser()


def write(path: Path, content: Mapping[str, object]) -> None:
    """Save a tree of arrays and plain values. `path` keeps its old content unless all goes well."""
    arrays: Content = {}
    manifest = {"format": FORMAT, "version": VERSION, "content": _encode(content, "", arrays)}
    arrays["manifest"] = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    with files.replacing(path) as file:
        np.savez(file, **arrays)


def read(path: Path) -> Content:
    """What `write` saved. A file that is anything else raises ValueError."""
    with open(path, "rb") as file:
        try:
            with files.open_npz(file) as archive:
                manifest = json.loads(archive["manifest"].tobytes())
                if manifest["format"] != FORMAT:
                    raise KeyError("format")
                if manifest["version"] <= VERSION:
                    return _checked(
                        _decode(manifest["content"], functools.cache(archive.__getitem__))
                    )
        except _DAMAGE as error:
            raise files.damaged(path, error) from None
    raise files.too_new(path, manifest["version"], VERSION)


def _checked(content: Content) -> Content:
    if not {"x", "fun", "status", "nfev", "info"} <= content["result"].keys():
        raise ValueError("it holds no whole result")
    return content


_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def paired(tree: object, saved: object) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each array of `tree` with its counterpart, if any, in what `read` gave for such a tree.

    JAX could not pair them, as it sorts the dict that a user's class has become.
    """
    if isinstance(tree, np.ndarray):
        if isinstance(saved, np.ndarray | np.generic):
            yield tree, saved  # type: ignore[misc]
    elif isinstance(tree, list | tuple) and isinstance(saved, list | tuple):
        for child, saved_child in zip(tree, saved, strict=False):
            yield from paired(child, saved_child)
    elif isinstance(saved, dict) and jax.tree.leaves(tree):
        for key, child in _children(tree):
            yield from paired(child, saved.get(_plain_key(key)))


def copy_overlap(target: np.ndarray, source: np.ndarray) -> None:
    """Copy the entries that both have, if their axes correspond."""
    if target.ndim == source.ndim:
        common = tuple(slice(min(a, b)) for a, b in zip(target.shape, source.shape, strict=True))
        target[common] = source[common]


def _encode(node: object, name: str, arrays: Content) -> Content:
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        while name in arrays or name == "manifest":
            name += "_"
        arrays[name] = np.asarray(node)
        return {"array": name}
    if node is None or isinstance(node, str | int | float):
        return {"value": node}

    def encoded(key: object, child: object) -> Content:
        plain = "".join(c if c.isalnum() else "_" for c in str(key))
        return _encode(child, f"{name}.{plain}" if name else plain, arrays)

    if isinstance(node, list | tuple) and type(node) in (list, tuple):
        return {type(node).__name__: [encoded(*item) for item in enumerate(node)]}
    return {"dict": [[_plain_key(key), encoded(key, child)] for key, child in _children(node)]}


def _children(node: object) -> Iterable[tuple[object, object]]:
    """The named parts of a container. A class of the user's is saved as a dict of its leaves."""
    if isinstance(node, Mapping):
        return node.items()
    if hasattr(node, "_asdict"):
        return node._asdict().items()
    if dataclasses.is_dataclass(node):
        return [(field.name, getattr(node, field.name)) for field in dataclasses.fields(node)]
    leaves = jax.tree_util.tree_leaves_with_path(node)
    if any(not path for path, _ in leaves):
        return [("type", type(node).__name__)]
    return [(jax.tree_util.keystr(path, simple=True, separator="."), leaf) for path, leaf in leaves]


def _plain_key(key: object) -> str | float:
    return key if isinstance(key, str | int | float) else str(key)


def _decode(node: Content, member: Callable[[str], np.ndarray]) -> Any:
    ((kind, body),) = node.items()
    if kind == "array":
        return member(body)[()]
    if kind == "value":
        return body
    if kind == "dict":
        return {key: _decode(child, member) for key, child in body}
    return {"list": list, "tuple": tuple}[kind](_decode(child, member) for child in body)
