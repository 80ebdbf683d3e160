"""A model's curves and their derivatives for many fits, in the mode that the search used."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm.core.each import Each
from jswarm.core.least_squares import LeastSquares
from jswarm.evaluation.evaluator import Evaluator
from jswarm.evaluation.failures import is_caught
from jswarm.evaluation.functions import OBJECTIVE, BadReturnError, Functions, UserFunction
from jswarm.evaluation.traced import TracedEvaluator
from jswarm.fitting.data import Array, Observations, rows_of
from jswarm.fitting.model import Model, in_precision
from jswarm.runtime import cpu
from jswarm.runtime.caches import code_cache
from jswarm.runtime.tracers import namespace

_NUMBERS_IN_BLOCK, _WIDEST_BLOCK = 2**17, 64


class HostCurves:
    """A model that runs as Python, one fit at a time."""

    def __init__(self, model: Model, data: Observations, evaluator: Evaluator, catch: Any) -> None:
        self._function = _as_function(model, data, evaluator)
        self._model, self._data, self._layout = model, data, evaluator.layout
        self._catch = tuple(catch) if isinstance(catch, list | tuple) else (catch,)

    def values(self, fits: Any, x: Any) -> Array:
        """The (k, n) curves of the fits with these indices, at (k, d) parameters."""
        found = (self._call(self._function.outputs, *pair) for pair in zip(fits, x, strict=True))
        failed = np.full(self._data.n, np.nan, x.dtype)
        return np.array([_complex(c, len(failed)) if np.ndim(c) else failed for c in found])

    def expanded(self, fits: Any, x: Any) -> tuple[Array, Array]:
        """The curves and their (k, d, n) derivatives, which are NaN where they are not known."""
        curves = self.values(fits, x)
        rows = self._data.n * (1 + np.iscomplexobj(curves))
        jacobians = np.full((len(x), rows, x.shape[1]), np.nan, x.dtype)
        for index, fit in enumerate(fits if self._function.jac else ()):
            jacobians[index] = self._call(self._function.jacobian, fit, x[index], rows)
        return curves, _complex(jacobians.mT, self._data.n)

    def _call(self, method: Callable, fit: int, x: np.ndarray, *extra: int) -> Any:
        try:
            return method(self._layout, x, (self._model, rows_of(self._data.x, fit)), *extra)
        except BadReturnError:
            raise
        except Exception as error:
            if not is_caught(error, self._catch):
                raise
            return np.nan


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["inputs"],
    meta_fields=["traced", "own", "n", "width"],
)
@dataclasses.dataclass(frozen=True)
class TracedCurves:
    """A traced model, with the methods of `HostCurves`."""

    traced: TracedEvaluator
    own: tuple[bool, ...]  # which inputs have a row for each fit
    n: int
    width: int  # the fits in a compiled call; so that no count of fits compiles anew, one of two
    inputs: list[Any]

    @classmethod
    def of(cls, model: Model, data: Observations, evaluator: Evaluator) -> "TracedCurves":
        first = rows_of(data.x, 0)
        part = Functions(_as_function(model, data, evaluator), (), (model, first))
        traced, inputs = evaluator.trace_part(part)
        pairs = zip(jax.tree.leaves(first), jax.tree.leaves(data.x), strict=True)
        rows = {id(row): leaf.values for row, leaf in pairs if isinstance(leaf, Each)}
        own = tuple(id(value) in rows for value in inputs)
        inputs = [rows[id(v)] if id(v) in rows else jax.device_put(v) for v in inputs]
        width = _NUMBERS_IN_BLOCK // (data.n * (evaluator.layout.size + 1))
        width = max(1, min(width, _WIDEST_BLOCK)) if isinstance(data.y, Each) else 1
        return cls(traced, own, data.n, width, inputs)

    def values(self, fits: Any, x: Any) -> Array:
        return self.expanded(fits, x)[0]

    def expanded(self, fits: Any, x: Any) -> tuple[Array, Array]:
        if namespace(x) is np:
            curves, columns = self._in_blocks(fits, x)
        else:
            curves, columns = _expansion(self.traced, self.own)(self._inputs_of(fits), x)
        return _complex(curves, self.n), _complex(columns, self.n)

    def _inputs_of(self, fits: Any) -> list[Any]:
        return [v[fits] if own else v for v, own in zip(self.inputs, self.own, strict=True)]

    def _in_blocks(self, fits: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, width, program = len(x), self.width, _compiled_expansion(self.traced, self.own)
        blocks = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
        found = [program(self._inputs_of(fits[rows]), x[rows]) for rows in blocks]
        curves, columns = (np.concatenate(parts)[:count] for parts in zip(*found, strict=True))
        return curves, columns


def _expansion(traced: TracedEvaluator, own: tuple[bool, ...]) -> Callable:
    function = traced.functions[0]

    def at_point(dynamic_args: list, x: jax.Array) -> tuple[Array, Array]:
        inputs = traced.inputs(dynamic_args)[0]
        if function.modes.residuals:
            curve, jacobian = function.with_jacobian(function.modes.residuals, inputs, x)
            return curve, jacobian.T
        curve = function.outputs(inputs, x)
        return curve, jax.numpy.full((len(x), len(curve)), np.nan, x.dtype)

    return jax.vmap(at_point, ([0 if each else None for each in own], 0))


@code_cache()
def _compiled_expansion(traced: TracedEvaluator, own: tuple[bool, ...]) -> Callable:
    return cpu.jit_quickly(_expansion(traced, own))


def _as_function(model: Model, data: Observations, evaluator: Evaluator) -> UserFunction:
    n, dtype = data.n, evaluator.dtype

    def curve(parameters: object, model: Model, x: object) -> Array:
        return model(in_precision(x, dtype), parameters, n)

    def jacobian(parameters: object, model: Model, x: object) -> Array:
        return model.jacobian(in_precision(x, dtype), parameters, n)

    jac = None if model.jac is None else jacobian
    return UserFunction(OBJECTIVE, LeastSquares(curve), jac, jax_arrays=evaluator.jax_arrays)


def _complex(values: Any, n: int) -> Array:
    """The inverse of `real_parts`, along the last axis."""
    return values if values.shape[-1] == n else values[..., :n] + 1j * values[..., n:]
