"""What a hook or a callback may answer."""

from typing import Any

import numpy as np

from jswarm.core import checks
from jswarm.core.result import Result
from jswarm.runtime.tracers import namespace


def interpret(name: str, answer: object, seen: Result) -> tuple[Any, Any]:
    """(particles or None, whether to stop), from None, either of them, or the pair."""
    if isinstance(answer, tuple) and len(answer) == 2:
        particles, stop = answer
    elif answer is None or _is_flag(answer):
        particles, stop = None, False if answer is None else answer
    else:
        particles, stop = answer, False
    wanted = seen.info["particles"].shape if "particles" in seen.info else None
    remedy = (
        f"return None, True to stop, new particles of shape {wanted}, or the pair (particles, stop)"
        if wanted
        else "this method has no particles to move, so return None, or True to stop"
    )
    if not _is_flag(stop):
        raise TypeError(f"{name} returned stop={stop!r}; {remedy}")
    if particles is not None:
        particles = checks.real_array(f"{name}'s answer", particles)
        if particles.shape != wanted:
            raise ValueError(f"{name} returned shape {particles.shape}; {remedy}")
    return particles, stop


def _is_flag(value: object) -> bool:
    if not isinstance(value, bool) and not hasattr(value, "dtype"):
        return False
    array = namespace(value).asarray(value)
    return array.dtype == np.bool_ and array.ndim == 0
