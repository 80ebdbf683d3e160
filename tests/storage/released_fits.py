"""The calls that wrote the checkpoints in `released/0.2.0/` and `released/0.3.0/`, each with that
release on the path.

Those files stand for users' files, and must never be written again.
"""

import contextlib
import lzma
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jswarm
from jswarm import Auto, LeastSquares
from jswarm.sweeps.results import ResultBuffer

FOLDER = Path(__file__).parent / "released"
BOX = [(-5.0, 5.0), (-4.0, 6.0)]
TIMES = np.linspace(0, 2, 24)
BOUNDS = {"height": (0.0, 5.0), "frequency": (1.0, 30.0)}
FREQUENCIES = np.linspace(4, 25, 24)
# Stands for noise, and is the same with every NumPy.
SCATTER = 0.05 * np.sin(7.0 * np.arange(len(TIMES)) ** 2)
CURVES = 2 * np.cos(FREQUENCIES[:, None] * TIMES[None]) + SCATTER[None]


def ripples(x):
    """Its minimum is 1, at (1.7, 1.7)."""
    return 1 + jnp.sum((x - 1.7) ** 2 + 10 * (1 - jnp.cos(2 * np.pi * (x - 1.7))))


def wave(t, height, frequency):
    return height * jnp.cos(frequency * t)


def misfit(x):
    return wave(TIMES, **x) - CURVES[5]


def plain_misfit(x):
    return x["height"] * np.cos(x["frequency"] * TIMES) - CURVES[5]


CALLS = {
    "cut": lambda **options: jswarm.minimize(ripples, BOX, **options),
    "wide": lambda **options: jswarm.minimize(ripples, BOX, method=Auto(width=16), **options),
    # In host mode the population searches have it from the start.
    "populations": lambda **options: jswarm.minimize(ripples, BOX, host=True, **options),
    "least-squares": lambda **options: jswarm.minimize(LeastSquares(misfit), BOUNDS, **options),
    "fit": lambda **options: jswarm.curve_fit(wave, TIMES, CURVES[5], BOUNDS, **options),
    "finished-fit": lambda **options: jswarm.curve_fit(wave, TIMES, CURVES[5], BOUNDS, **options),
    "fits": lambda **options: jswarm.curve_fit(wave, TIMES, CURVES, BOUNDS, **options),
    # It runs for so long that it finds its structure.
    "host-fit": lambda **options: jswarm.minimize(
        LeastSquares(plain_misfit), BOUNDS, host=True, method=Auto(agreement=24), **options
    ),
}
SAVED = sorted((path.parent.name, path.name.split(".")[0]) for path in FOLDER.glob("*/*.xz"))
# The iterations after which each single run was stopped.
CUTS = {"cut": 20, "wide": 20, "populations": 150, "least-squares": 1, "fit": 3}


def call(name, path, **changes):
    with jax.enable_x64(True):
        return CALLS[name](seed=0, checkpoint=path, **changes)


def unpacked(version, name, folder):
    path = Path(folder) / f"{name}.npz"
    path.write_bytes(lzma.decompress((FOLDER / version / f"{name}.npz.xz").read_bytes()))
    return path


def write(name, path):
    enter = ResultBuffer.enter

    def interrupting(buffer, *arguments):
        if buffer.done.sum() >= len(CURVES) // 3:
            raise KeyboardInterrupt
        enter(buffer, *arguments)

    stop = {"callback": lambda so_far: bool(so_far.nit >= CUTS[name])} if name in CUTS else {}
    if name == "host-fit":
        stop = {"callback": lambda so_far: bool(so_far.nfev >= 1500)}
    with (
        contextlib.suppress(KeyboardInterrupt),
        mock.patch.object(ResultBuffer, "enter", interrupting),
    ):
        call(name, path, **stop)
    with lzma.open(FOLDER / jswarm.__version__ / f"{name}.npz.xz", "xb") as file:
        file.write(path.read_bytes())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or CALLS:
            write(name, Path(scratch) / name)
