"""Run the README's examples, and draw what they found.

python docs/readme_picture.py docs/images/readme.png
"""

import re
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jswarm import plot

README = Path(__file__).parents[1] / "README.md"
SHOWN = 250  # the row of the curve that is drawn


def draw(path):
    names = {}
    for example in re.findall(r"```python\n(.*?)```", README.read_text("utf-8"), re.DOTALL):
        exec(example, names)

    figure = Figure(figsize=(9, 2.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))

    plot.landscape(names["schwefel"], [(-500, 500)] * 2, ax=left)
    left.plot(*names["best"].x, "*", color="red", markeredgecolor="white", markersize=17)
    left.set(title="minimize: the lowest of many minima", xlabel="", ylabel="")

    times, fine = names["t"], np.linspace(0, 2, 400)
    found = {name: values[SHOWN] for name, values in names["fits"].x.items()}
    right.plot(times, names["curves"][SHOWN], ".", color="0.3")
    right.plot(fine, names["wave"](fine, **found), color="red")
    right.set(title="curve_fit: one of 1,000 fits, with no guess")
    right.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    draw(sys.argv[1])
