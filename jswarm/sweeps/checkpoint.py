"""Taking up a sweep's finished rows from its checkpoint."""

import hashlib
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from jswarm.assembly.arguments import Arguments
from jswarm.core import checks, units
from jswarm.core.each import Each
from jswarm.core.layout import Layout
from jswarm.core.problem import ProblemData, ProblemSpec
from jswarm.core.space import into_box
from jswarm.drivers.driver import Driver
from jswarm.evaluation.constraints import parse_constraints
from jswarm.formats.archive import Content
from jswarm.storage.checkpoint_file import CheckpointFile
from jswarm.storage.description import describe
from jswarm.storage.inputs import Inputs
from jswarm.storage.probes import Measure, Probe
from jswarm.sweeps import rows
from jswarm.sweeps.problems import Problems
from jswarm.sweeps.results import ResultBuffer

# A problem's data and functions, by its index.
Row = Callable[[int], tuple[Measure, ProblemData]]

_ROWS_CHECKED = 3


def resume(
    file: CheckpointFile,
    arguments: Arguments,
    driver: Driver,
    problem: ProblemData,
    problems: Problems | None,
    buffer: ResultBuffer,
    brief: bool,
    row: Row,
    layout: Layout | None = None,
) -> Content:
    """Fill `buffer` from a checkpoint of this very sweep. `problems` is None in host mode.

    Returns:
        The entries that each save must add to the buffer's.
    """
    spec, saved, swept = driver.spec, file.saved, rows.swept_values(arguments)
    description = describe(arguments.method, driver, problem, layout or spec.layout)
    # Rows that have ended cannot be reopened, so a sweep's stops must not change.
    fixed = description.stops | {"problems": len(buffer.done), "memories": not brief}
    description = description._replace(problem=description.problem | fixed)
    settings = {name: values for name, values in swept.items() if not name.startswith("args")}
    inputs = Inputs(
        arguments.args,
        {"fun": arguments.fun, "constraints": arguments.constraints},
        problems and problems.shared[1],
        settings,
    )
    lacking: list[str] = []

    def saved_points() -> Iterator[Probe]:
        if "data hash" in saved and saved["data hash"] not in _hashes(arguments, spec, problems):
            raise file.mismatch("its data has changed")
        if saved.get("probe"):
            yield Probe(*row(0), **saved["probe"])
        lacking.extend(buffer.restore(saved))
        results = buffer.results
        for index in _telling_rows(buffer):
            x = spec.layout.flatten("x", jax.tree.map(lambda a, i=index: a[i], results.x))
            yield Probe(*row(index), x, results.fun[index], violation=results.violation[index])

    file.claim(spec, description, inputs, saved_points)
    if lacking and buffer.done.any():
        checks.warn(
            f"the finished problems in checkpoint {file.path} are kept, but the jswarm that "
            f"solved them did not record {', '.join(lacking)}, which is NaN or 0 for them"
        )
    has_probe = spec.n_constraints and len(buffer.done)
    return {"probe": saved.get("probe") or (_probe(spec, *row(0)) if has_probe else None)}


def _telling_rows(buffer: ResultBuffer) -> list[int]:
    """A few finished problems: the first and last, and those of largest value and violation."""
    done = np.flatnonzero(buffer.done)
    if not len(done):
        return []
    sizes = (np.nan_to_num(abs(a[done])) for a in (buffer.results.fun, buffer.results.violation))
    chosen = [*(done[size.argmax()] for size in sizes), done[-1], done[0]]
    return list(dict.fromkeys(map(int, chosen)))[:_ROWS_CHECKED]


def _probe(spec: ProblemSpec, measure: Measure, problem: ProblemData) -> Content:
    """The constraints at a point of no special kind. A result shows them only where violated."""
    spec, problem = units.user_view(spec, problem)
    lower, upper = np.asarray(problem.lower), np.asarray(problem.upper)
    low = np.where(np.isfinite(lower), lower, np.minimum(upper, 1) - 2)
    high = np.where(np.isfinite(upper), upper, np.maximum(lower, -1) + 2)
    x = low + np.random.default_rng(0).uniform(0.1, 0.9, spec.size) * (high - low)
    x = into_box(x.astype(spec.dtype)[:, None], lower, upper, spec.integer_mask, xp=np)[:, 0]
    return {"x": x, "constraints": np.asarray(measure(x, False).constraints)[0]}


def _hashes(arguments: Arguments, spec: ProblemSpec, problems: Problems | None) -> Iterator[str]:
    """The hashes that a checkpoint of version 1 may hold of this data, by how the sweep ran."""
    swept = rows.swept_values(arguments)
    leaves = jax.tree.leaves(arguments.args)
    if problems is None:
        arrays = [leaf for leaf in leaves if hasattr(leaf, "dtype")]
        yield _hash(arrays + [values for name, values in swept.items() if name != "seed"])
    constraints = parse_constraints(arguments.constraints, spec.size, arguments.vectorized)
    functions = (arguments.fun, arguments.jac, arguments.hess, arguments.hessp)
    leaves = jax.tree.leaves((functions, [item.function for item in constraints])) + leaves
    numbers = [
        np.zeros(leaf.values.shape[1:], leaf.values.dtype) if isinstance(leaf, Each) else leaf
        for leaf in leaves
        if isinstance(leaf, Each | float | complex | np.ndarray | np.number | jax.Array)
        or type(leaf) is int
    ]
    varied = [values for name, values in swept.items() if name.startswith("args")]
    if problems is not None:
        count = len(jax.tree.leaves(problems.shared[0]))
        pairs = zip(problems.swept.swept, problems.rows, strict=True)
        varied = [values for position, values in pairs if position < count] + varied
    yield _hash(numbers + varied)
    yield _hash([number for number in numbers if type(number) is not int] + varied)


def _hash(arrays: Sequence[np.typing.ArrayLike]) -> str:
    hashed = hashlib.sha256()
    for array in map(np.atleast_1d, arrays):
        step = max(1, 2**24 // max(1, array[:1].nbytes))
        for start in range(0, len(array) if array.dtype.kind != "O" else 0, step):
            hashed.update(array[start : start + step].tobytes())
    return hashed.hexdigest()[:16]
