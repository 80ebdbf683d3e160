"""What a run returns."""

import dataclasses
import os
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np

from jswarm.core.status import MESSAGES, Status
from jswarm.formats import archive, display, json_format, labels, table
from jswarm.formats.seeds import key_seed
from jswarm.runtime.tracers import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Result:
    """The outcome of a run, or of a sweep, where every leaf has a leading axis.

    It is a pytree. Outside a JAX transformation its leaves are NumPy values.

    Attributes:
        x: The best feasible point evaluated, or else the least infeasible, shaped as the bounds.
        fun: The objective at `x`.
        success: Whether `x` is finite and feasible, and reaches the target if there is one.
        status: Why the run ended, as a `Status`.
        violation: The largest constraint violation at `x`, in the user's units.
        feasible: Whether `x` meets the constraints within their tolerances.
        nfev: The points at which the objective was evaluated.
        njev: The points at which exact derivatives were evaluated too.
        nit: The method's iterations.
        n_failed: The points that gave NaN or an infinitely bad value.
        seed: Pass it as `seed` to repeat the run.
        history: None, or the arrays `nfev`, `fun`, `violation`, `feasible` and, on request,
            `particles`.
        info: The method's own counters and memories.

    >>> result = jswarm.minimize(lambda x: (x[0] - 20) ** 2, [(-50, 50)], seed=0)
    >>> result.x.round().tolist(), result.status.name
    ([20.0], 'CONVERGED')
    """

    x: Any
    fun: Any
    success: Any
    status: Any
    violation: Any
    feasible: Any
    nfev: Any
    njev: Any
    nit: Any
    n_failed: Any
    seed: Any
    history: dict[str, Any] | None
    info: dict[str, Any]

    _codes: ClassVar[type[Status]] = Status  # for the formats, which do not import this package

    @property
    def message(self) -> Any:
        """`status` in words; for a sweep, an array of them."""
        if is_traced(self.status):
            raise TypeError("message is text, which cannot be traced; use status here")
        return np.array([MESSAGES[status] for status in Status], object)[np.asarray(self.status)]

    def save(self, path: str | os.PathLike) -> None:
        """Write the result to a file that `jswarm.load` opens, in this release and later ones."""
        content = {"result": stored(self)}
        if labels.is_labelled(self.status):
            content["labels"] = labels.describe(vars(self))
        archive.write(archive.as_path("path", path), content)

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a row for each problem, and a column for each entry of x.

        Fits have their errors too, and their labels or positions in ydata as the index.
        """
        import pandas

        index, shape = self.info.get("label"), np.shape(self.status)
        if labels.is_labelled(self.status) and shape:
            index = self.status.coords.to_index()
        elif table.is_fit(self) and len(shape) > 1:
            index = pandas.MultiIndex.from_product(map(range, shape))
        return pandas.DataFrame(table.columns(self), index)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str | None:
        return display.as_html(self)


def concrete(result: Result) -> Result:
    """A finished report as users get it: NumPy leaves of its own, a Status and an integer seed."""
    result = jax.tree.map(lambda leaf: np.require(leaf, requirements="W")[()], result)
    single = np.ndim(result.status) == 0
    history = result.history
    if single and history is not None:
        # Unused rows repeat the last one, so that sweeps and traced runs have fixed shapes.
        distinct = np.append(np.diff(history["nfev"]) > 0, True)
        history = {name: rows[distinct] for name, rows in history.items()}
    return dataclasses.replace(
        result,
        status=Status(result.status) if single else result.status,
        seed=key_seed(result.seed),
        history=history,
    )


def stored(result: Result) -> dict[str, object]:
    result = labels.unlabelled(result)
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return fields | {"status": np.asarray(result.status, np.int32)}


def write_json(path: Path, result: Result) -> None:
    status = table.scalars(result)["status"]
    message = None if np.ndim(status) else result.message
    json_format.write(path, stored(result) | {"status": status}, message)


def load(path: str | os.PathLike) -> Result:
    """Open a saved `Result`, the JSON of `--out`, or the best result so far in a checkpoint.

    Dicts, lists and tuples in `x` come back as they were, and other containers as dicts.

    >>> jswarm.minimize(lambda x: (x[0] - 20) ** 2, [(-50, 50)], seed=0).save("best.npz")
    >>> jswarm.load("best.npz").x.round().tolist()
    [20.0]
    """
    file = archive.as_path("path", path)
    if json_format.is_json(file):
        names = [field.name for field in dataclasses.fields(Result)]
        fields = json_format.read(file, names, Status.__members__)
    else:
        content = archive.read(file)
        fields = content["result"]
        if "labels" in content:
            fields = labels.attach(fields, content["labels"])
    if np.ndim(fields["status"]) == 0 and not labels.is_labelled(fields["status"]):
        fields["status"] = Status(fields["status"])
    return Result(**fields)
