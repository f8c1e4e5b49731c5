"""The environment of the Python processes that tests start."""

import os
from pathlib import Path

TESTS = Path(__file__).parent


def environment(devices=None):
    """This checkout on the path, x64 on, and simulated CPU `devices` if any are asked for."""
    paths = [str(TESTS.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    settings = {
        "PYTHONPATH": os.pathsep.join(paths),
        "JAX_ENABLE_X64": "1",
    }
    if devices:
        settings |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
        # Compiling takes most of the time, and partitioning does not depend on this.
        settings["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    return os.environ | settings
