"""What a command makes of its config."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from jswarm import Result
from jswarm.cli import output


@dataclasses.dataclass(frozen=True)
class Command:
    """A call of the public API, and how to show its result.

    Attributes:
        solve: The call. Keywords given to it replace the config's.
        sign: 1 if smaller values are better, and -1 if larger ones are.
        labels: What tells the problems apart, such as {"grid": {"rate": rates}}. It is saved in
            `info`, or as the first columns of a table.
        describe: The result as text.
        draw: Writes the result's picture, given a title and a path.
        preface: A line for standard error, before the search.
    """

    solve: functools.partial[Result]
    sign: int = 1
    labels: Mapping[str, Mapping[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    describe: Callable[[Result], str] = output.as_text
    draw: Callable[[Result, str, Path], None] = output.write_plot
    preface: str = ""
