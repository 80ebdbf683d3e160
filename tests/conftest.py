import gc
import os
import shutil
import signal
import tempfile

import hypothesis
import jax

from jswarm import Auto

# Compiling is most of the suite's time, and its problems are tiny, so XLA is told to hurry.
# With --newcomer it is not.
HURRY = [
    "--xla_backend_optimization_level=0",
    # Only LLVM's optimizations read these.
    "--xla_llvm_enable_alias_scope_metadata=false",
    "--xla_llvm_enable_invariant_load_metadata=false",
    "--xla_llvm_enable_noalias_metadata=false",
]
if jax.__version_info__ < (0, 11):
    HURRY += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]

# Tracing makes millions of lasting objects, which the collector need not scan so often.
gc.set_threshold(200_000, 20, 100)

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--newcomer",
        action="store_true",
        help="run the tests marked newcomer on the default method, with JAX as it is installed",
    )


def pytest_collection_modifyitems(config, items):
    def is_wanted(item):
        method = getattr(item, "callspec", None) and item.callspec.params.get("method")
        return item.get_closest_marker("newcomer") and isinstance(method, Auto | None)

    if config.getoption("newcomer"):
        config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
        items[:] = filter(is_wanted, items)


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, and so would the processes that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not config.getoption("newcomer"):
        os.environ.setdefault("XLA_FLAGS", " ".join(HURRY))
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_numpy_rank_promotion", "raise")
    # The suite's workers and child processes share their compiled code.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jswarm-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # Another worker may be halfway through writing an entry, which is then compiled afresh.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")
