"""Settings for every test. They go through the environment, so that subprocesses share them."""

import gc
import os
from importlib.metadata import version

# Test workers already fill the cores, and BLAS threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Nearly all of the suite's time is compilation. Only this JAX still has the quicker code generator.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
# JAX's caches fill the heap with objects that last, and each full collection walks them all.
gc.set_threshold(100_000, 20, 100)

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Most of their tests compile a large solve, or start a process that does.
SLOW_FILES = """
    test_compilation_cache test_distributed test_docs test_export test_optax_devices
    test_properties test_sharding test_structured
""".split()  # noqa: SIM905


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The hard inputs compile a solve for every method. The quick suite keeps the default's."""
    for item in items:
        if item.path.stem in SLOW_FILES:
            item.add_marker(pytest.mark.slow)
        if item.path.name in ("test_hard_inputs.py", "test_status.py"):
            params = getattr(getattr(item, "callspec", None), "params", {})
            method = params.get("solve", params.get("method", "auto"))
            if (method[0] if isinstance(method, tuple) else method) != "auto":
                item.add_marker(pytest.mark.slow)
