"""JAX's persistent cache serves a solve to a later process."""

import subprocess
import sys

PROGRAM = """
import sys
import jax
import jax.numpy as jnp
import ecco_jax as ecco

jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
t = jnp.linspace(0, 1, 20)
y = float(sys.argv[2]) * jnp.exp(-2 * t)
start = jnp.ones(2)
events.clear()
sol = ecco.minimize(lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) - y) ** 2), start)
counts = (sum(event.endswith(kind) for event in events) for kind in ("cache_hits", "cache_misses"))
print(*counts, round(float(sol.x[0]), 3))
"""


def test_a_second_process_compiles_nothing_though_its_data_differ(tmp_path):
    def run(amplitude):
        command = [sys.executable, "-c", PROGRAM, str(tmp_path), amplitude]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()

    assert run("3") == ["0", "2", "3.0"]  # The start, and the loop.
    assert run("5") == ["2", "0", "5.0"]
