"""Compile for an H100 with XLA's CUDA compiler and no GPU, and check the code that comes out.

It needs jax-cuda13-plugin and nvidia-cuda-nvcc. Nothing can be run or timed this way.
"""

import contextlib
import importlib.metadata
import os
import re
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from scipy.optimize import LinearConstraint

import jswarm
from jswarm.assembly.modes import ACCELERATOR_WIDTH
from jswarm.drivers import capacity
from jswarm.evaluation.devices import sharding
from jswarm.runtime.blocks import Blocks
from jswarm.runtime.tracers import abstract, precision

DESCRIPTION = Path(__file__).with_name("h100.txtpb").read_text()
# JAX takes three quarters of a GPU's memory.
MEMORY = 0.75 * int(re.findall(r"device_memory_size: (\d+)", DESCRIPTION)[0])
MATRIX = np.random.default_rng(0).normal(size=(256, 16)).astype(np.float32)
TIMES = np.linspace(0, 2, 4096, dtype=np.float32)
WAVE_BOUNDS = [(0.1, 3), (0, 2), (1, 60), (-np.pi, np.pi)]


class Findings(NamedTuple):
    """What one compiled program holds."""

    bytes: int
    products: int  # of float32 matrices
    tf32: bool
    waits: int  # places where it needs the host: loops that depend on data, and some conditionals


def examine(program, folder):
    def read(pattern):
        return "\n".join(path.read_text() for path in folder.glob(pattern))

    kernels = read("*.ptx")
    thunks = read("*thunk_sequence_after_thunk_passes.txt") or read("*thunk_sequence.txt")
    assert kernels and thunks, "XLA's dumps have changed their names"
    products = re.findall(r"= f32\S* (?:dot|convolution)\(.*", read("*before_optimizations.txt"))
    # cuBLAS is not in the PTX, and uses TF32 for a product that has less than full precision.
    tf32 = ".tf32" in kernels or any("{highest,highest}" not in line for line in products)
    loops = re.findall(r" while\(.*", program.as_text())
    waits = sum("known_trip_count" not in line for line in loops) + conditionals_on_host(thunks)
    return Findings(capacity.bytes_of(program), len(products), tf32, waits)


def conditionals_on_host(thunks):
    """Those that are not indented under a command buffer."""
    count, buffer = 0, None
    for indent, kind in re.findall(r"^( *)\d+: (k\w+)", thunks, re.MULTILINE):
        if buffer is None or len(indent) <= buffer:
            buffer = len(indent) if kind == "kCommandBuffer" else None
            count += kind == "kConditional"
    return count


@contextlib.contextmanager
def examining():
    """Give a dict that gains the findings of each program compiled."""
    found, compile_ = {}, jax.stages.Lowered.compile

    def dumping(lowered):
        with tempfile.TemporaryDirectory() as folder:
            options = {"xla_gpu_dump_llvmir": True, "xla_dump_emitter_re": "ptx"}
            program = compile_(lowered, {"xla_dump_to": folder, **options})
            found[program] = examine(program, Path(folder))
        return program

    with mock.patch.object(jax.stages.Lowered, "compile", dumping):
        yield found


def one_problem(device, solve):
    with on(device), examining() as found:
        data = abstract(MATRIX[:, 0], sharding((device,), split=False))
        return [found[jax.jit(solve).lower(data).compile()]]


def sweep(device, solve):
    """The programs that a small sweep calls on an accelerator's path, each at its widest."""
    called, program_for = {}, Blocks._program

    def recording(blocks, shared, block):
        called[blocks] = shared, block
        return program_for(blocks, shared, block)

    with (
        mock.patch("jswarm.runtime.cpu.in_use", return_value=False),
        mock.patch.object(Blocks, "_program", recording),
    ):
        solve()

    def widest(blocks, shared, block):
        def widened(leaf):
            shape = list(leaf.shape)
            shape[blocks._axis] = blocks.widths[-1]
            return jax.ShapeDtypeStruct(shape, leaf.dtype)

        inputs = abstract((shared, jax.tree.map(widened, block)), sharding((device,), split=False))
        with precision(np.dtype(np.float32)):
            return jax.jit(blocks._function).lower(*inputs).compile()

    assert any(blocks._axis == -1 for blocks in called), "no program took the descents' steps"
    with on(device), examining() as found:
        return [found[widest(blocks, *inputs)] for blocks, inputs in called.items()]


@contextlib.contextmanager
def on(device):
    with (
        mock.patch("jswarm.runtime.placement.device", return_value=device),
        mock.patch("jswarm.drivers.capacity.available", return_value=MEMORY),
    ):
        yield


def linear(x, y):
    return jnp.sum((MATRIX @ x - y) ** 2)


def swarm(y):
    options = {"method": jswarm.Swarm(particles=2**20), "seed": 0}
    limit = LinearConstraint(MATRIX[:16], ub=1)
    return jswarm.minimize(linear, [(-5, 5)] * 16, args=(y,), constraints=limit, **options).x


def wide_auto(y):
    method = jswarm.Auto(width=ACCELERATOR_WIDTH)
    return jswarm.minimize(linear, [(-5, 5)] * 16, args=(y,), method=method, seed=0).x


def integrated_wave(t, a, b, w, p):
    """Its running sum needs temporaries, and its sum of terms is a matrix product under vmap."""
    terms = jnp.stack([jnp.cumsum(jnp.exp(-b * t) * jnp.cos(w * t + p)), t], axis=1)
    return terms @ jnp.stack([a, b])


def misfit(x, signal):
    return jnp.sum((integrated_wave(TIMES, *x) - signal) ** 2)


def check(name, programs, descends=False):
    memory, on_host = max(p.bytes for p in programs), sum(p.waits for p in programs)
    print(f"{name}: {memory / 2**30:.2f} GiB, {on_host} places that wait for the host", flush=True)
    faults = {
        "has no matrix product to check": not any(p.products for p in programs),
        "uses TF32": any(p.tf32 for p in programs),
        "does not fit in memory": memory > MEMORY,
        "waits for the host within a program": descends and on_host,
    }
    return [f"{name} {fault}" for fault, present in faults.items() if present]


def main():
    toolkit = importlib.metadata.distribution("nvidia-cuda-nvcc").locate_file("nvidia/cu13")
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit}"
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    options = {"platform": "cuda", "target_config": DESCRIPTION, "topology": "1x1x1"}
    device = topologies.get_topology_desc(**options).devices[0]

    def plain_vmap(y):
        return jax.vmap(linear, (0, None))(jnp.sin(MATRIX * y[0]), y)

    assert one_problem(device, plain_vmap)[0].tf32, "TF32 goes unnoticed where JAX allows it"
    signals = np.tile(integrated_wave(TIMES, 2, 0.7, 23, 1), (2, 1))
    fit = integrated_wave, TIMES, signals, WAVE_BOUNDS
    options = {"dtype": "float32", "seed": 0, "max_evals": 1000}
    faults = check("The swarm", one_problem(device, swarm))
    faults += check("A wide Auto", one_problem(device, wide_auto))
    programs = sweep(device, lambda: jswarm.sweep(misfit, WAVE_BOUNDS, args=(signals,), **options))
    faults += check("A default sweep", programs, descends=True)
    programs = sweep(device, lambda: jswarm.curve_fit(*fit, **options))
    faults += check("A sweep of curve_fit", programs, descends=True)
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
