"""What becomes of a search's result before the caller gets it, however the search ends."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np

from jswarm.core.layout import Layout
from jswarm.core.result import Result
from jswarm.drivers.supervisor import rescue
from jswarm.evaluation.evaluator import Evaluator

# A last step, which may call the functions in the evaluator's mode, as for a fit's errors.
Finish = Callable[[Evaluator, Result], Result]


def with_objects(layout: Layout, result: Result) -> Result:
    """With the user's own objects for a `Choice`, where compiled code holds their positions."""
    if not layout.choices:
        return result

    def decoded(x: object, fun: np.ndarray) -> object:
        flat = layout.numeric.flatten("x", x, fun.shape)
        return layout.unflatten(flat.astype(result.fun.dtype))

    info = dict(result.info)
    if "minima" in info:
        info["minima"] = info["minima"] | {"x": decoded(info["minima"]["x"], info["minima"]["fun"])}
    return dataclasses.replace(result, x=decoded(result.x, result.fun), info=info)


def ended(
    evaluator: Evaluator, sign: int, finish: Finish | None, search: Callable[[], Result]
) -> Result:
    """The finished result of `search`. The one that an exception carries is finished too."""
    try:
        result = search()
    except BaseException as error:
        if isinstance(so_far := getattr(error, "result", None), Result):
            # The functions may fail again, which must not hide what ended the search.
            with contextlib.suppress(Exception):
                error.result = so_far = with_objects(evaluator.layout, so_far)  # type: ignore[attr-defined]
                error.result = finish(evaluator, so_far) if finish else so_far  # type: ignore[attr-defined]
        if short := evaluator.explained(error, sign):
            if isinstance(so_far, Result):
                rescue(short, error.result)  # type: ignore[attr-defined]
            raise short from None
        raise
    if not evaluator.transformed:
        result = with_objects(evaluator.layout, result)
    try:
        return finish(evaluator, result) if finish else result
    except BaseException as error:
        rescue(error, result)
        raise
