"""A result as strict JSON that other programs can read, and that opens again bit for bit.

docs/file-formats.md describes it.
"""

import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jswarm.formats import files

FORMAT = "jswarm"
VERSION = 1

_INFINITIES = {"inf": math.inf, "-inf": -math.inf}
_SEQUENCES = {"list": list, "tuple": tuple}
_DAMAGE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def is_json(path: Path) -> bool:
    """Whether the file starts as a JSON object does, in any of Unicode's encodings."""
    with open(path, "rb") as file:
        return file.read(256).lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n").startswith(b"{")


def write(path: Path, fields: Mapping[str, object], message: str | None) -> None:
    """Save the fields of a result, whose status is given by name."""
    content = {"format": FORMAT, "version": VERSION, **fields}
    content |= {} if message is None else {"message": message}
    content["types"] = {name: _type_of(value) for name, value in fields.items()}
    with files.replacing(path) as file:
        for index, (name, value) in enumerate(content.items()):
            text = json.dumps(value if name == "types" else plain(value), allow_nan=False)
            file.write(f'{"," if index else "{"}\n "{name}": {text}'.encode())
        file.write(b"\n}\n")


def read(path: Path, names: Iterable[str], codes: Mapping[str, int]) -> dict[str, Any]:
    """The fields of these names that `write` saved, with the status by its number in `codes`.

    Any other file raises ValueError.
    """
    try:
        content = json.loads(path.read_bytes())
        if content.get("format") != FORMAT:
            raise ValueError("only the JSON that --out writes can be opened")
        if content["version"] <= VERSION:
            fields = {name: _restored(content[name], content["types"][name]) for name in names}
            status = np.vectorize(codes.__getitem__, otypes=[np.int32])(fields["status"])
            return fields | {"status": status[()]}
    except _DAMAGE as error:
        raise files.damaged(path, error) from None
    raise files.too_new(path, content["version"], VERSION)


def plain(node: object) -> object:
    """A tree in JSON's types, in which a number that is not finite is None."""
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        array = np.asarray(node)
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            values = array.astype(object)
            values[~np.isfinite(array)] = None
            return values.tolist()
        return plain(array.tolist()) if array.dtype == object else array.tolist()
    if isinstance(node, Mapping):
        return {str(key): plain(item) for key, item in node.items()}
    if isinstance(node, list | tuple):
        return [plain(item) for item in node]
    return None if isinstance(node, float) and not math.isfinite(node) else node


def _type_of(node: object) -> dict[str, object] | None:
    """What `plain` loses: the kind of a container, an array's dtype and shape, and infinities."""
    if isinstance(node, np.ndarray | np.generic | jax.Array | float):
        array = np.asarray(node)
        name = "str" if array.dtype.kind == "U" else array.dtype.name
        kind: dict[str, object] = {"dtype": name, "shape": array.shape}
        for word, infinity in _INFINITIES.items() if array.dtype.kind == "f" else ():
            if (places := np.flatnonzero(array == infinity)).size:
                kind[word] = places.tolist()
        return kind
    if isinstance(node, Mapping):
        return {"dict": [[key, _type_of(item)] for key, item in node.items()]}
    if isinstance(node, list | tuple):
        return {"list" if isinstance(node, list) else "tuple": list(map(_type_of, node))}
    return None


def _restored(value: Any, kind: Mapping[str, Any] | None) -> object:
    if kind is None:
        return value
    if "dict" in kind:
        return {key: _restored(value[str(key)], item) for key, item in kind["dict"]}
    for name, sequence in _SEQUENCES.items():
        if name in kind:
            return sequence(_restored(*pair) for pair in zip(value, kind[name], strict=True))
    dtype = np.dtype(kind["dtype"])
    # The values set the size, so that no claim of the file's can take more memory than they do.
    if dtype.kind not in "biufUO" or dtype.itemsize > 8:
        raise ValueError(f"{dtype} is no type of a result")
    array = np.array(value, dtype).reshape(kind["shape"])
    for word in _INFINITIES.keys() & kind.keys():
        array.flat[kind[word]] = _INFINITIES[word]
    return array[()]
