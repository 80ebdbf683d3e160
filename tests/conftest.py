import gc
import os
import shutil
import tempfile

import hypothesis
import jax

# Compiling is most of the suite's time, and its problems are tiny, so XLA is told to hurry.
# The README's example is tested without this.
HURRY = ["--xla_backend_optimization_level=0"]
if jax.__version_info__ < (0, 11):
    HURRY.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(HURRY))

# Tracing makes millions of lasting objects, which the collector need not scan so often.
gc.set_threshold(200_000, 20, 100)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """Let the suite's workers and child processes share their compiled code."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jswarm-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # Another worker may be halfway through writing an entry, which is then compiled afresh.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")
