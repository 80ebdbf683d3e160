"""What a Python callable can reach without being given it, as far as Python shows that."""

import functools
import types
from typing import NamedTuple


class Reference(NamedTuple):
    name: str  # what follows the callable's own name, such as "'s rate"; checkpoints save it
    value: object
    cell: types.CellType | None = None  # of a variable that the function closes over


def references(item: object, with_globals: bool = True) -> list[Reference] | None:
    """Those of a function, a method or a partial, and None for anything else."""
    if isinstance(item, types.MethodType):
        return [Reference("'s self", item.__self__), Reference("", item.__func__)]
    if isinstance(item, functools.partial):
        parts = {"": item.func, ".args": item.args, ".keywords": item.keywords}
        return [Reference(*part) for part in parts.items()]
    if not isinstance(item, types.FunctionType):
        return None
    code, outer = item.__code__, item.__globals__
    cells = zip(code.co_freevars, item.__closure__ or (), strict=True)
    positional = code.co_varnames[: code.co_argcount]
    variables = [
        *zip(positional[::-1], (item.__defaults__ or ())[::-1], strict=False),
        *(item.__kwdefaults__ or {}).items(),
        *((name, outer[name]) for name in (names(item) if with_globals else ()) if name in outer),
    ]
    return [
        *(Reference(f"'s {name}", _contents(cell), cell) for name, cell in cells),
        *(Reference(f"'s {name}", value) for name, value in variables),
    ]


def names(function: types.FunctionType) -> list[str]:
    """The globals and attributes that it mentions, each once."""
    return list(dict.fromkeys(name for code in _codes(function) for name in code.co_names))


def has_handlers(function: types.FunctionType) -> bool:
    """Whether it has a `try` or a `with`."""
    return any(code.co_exceptiontable for code in _codes(function))


def _codes(function: types.FunctionType) -> list[types.CodeType]:
    """Its own code, and that of the functions and comprehensions inside it."""
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    return codes


def _contents(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # not yet assigned
        return None
