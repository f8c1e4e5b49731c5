import subprocess
import sys

from tests.processes import TESTS, environment


def test_on_four_devices():
    """The number of devices is fixed when JAX starts, so sharded_checks.py gets its own process."""
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        "tests/api/sharded_checks.py",
    ]
    env = environment(devices=4)
    done = subprocess.run(
        command, cwd=TESTS.parent, env=env, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
