"""Two real processes with two devices each. This file is also what each of them runs."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import ecco_jax as ecco
from tests.processes import environment

TARGET = np.random.default_rng(0).normal(size=64)


def fun(x, target):
    return ((x - target) ** 2 / 2 + (x - target) ** 4).sum() + (x.mean() - 1) ** 2


def work(rank, port, folder):
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    split = NamedSharding(jax.sharding.Mesh(jax.devices(), ("d",)), P("d"))
    x0, target = (
        jax.make_array_from_callback(array.shape, split, array.__getitem__)
        for array in (np.zeros(64), TARGET)
    )
    solve = jax.jit(lambda x, target: ecco.minimize(fun, x, (target,), method="quasi_newton"))
    compiled = solve.lower(x0, target).compile()
    sol = compiled(x0, target)
    assert "all-reduce" in compiled.as_text() and "all-gather" not in compiled.as_text()
    assert sol.success and sol.x.sharding == split and not sol.x.is_fully_addressable
    np.save(folder / f"{rank}.npy", [shard.data for shard in sol.x.addressable_shards])
    with pytest.raises(ValueError, match="split across processes.*Orbax"):
        ecco.save(folder / "state", ecco.init(fun, x0, (target,), method="gradient_descent"))
    jax.distributed.shutdown()


@pytest.mark.skipif(sys.platform == "win32", reason="jaxlib has no gloo on Windows")
def test_two_processes_share_the_parameters(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    env = environment(devices=2)
    env = {name: value for name, value in env.items() if not name.lower().endswith("_proxy")}
    workers = []
    try:
        for rank in range(2):
            with open(tmp_path / f"{rank}.log", "w") as log:
                command = [sys.executable, __file__, str(rank), str(port), str(tmp_path)]
                workers.append(subprocess.Popen(command, env=env, stdout=log, stderr=log))
        for rank, worker in enumerate(workers):
            assert worker.wait(timeout=400) == 0, (tmp_path / f"{rank}.log").read_text()
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()

    # Every entry is the same distance from its target, which leaves one equation.
    slope = lambda gap: gap + 4 * gap**3 + 2 * (TARGET.mean() + gap - 1) / 64
    x = np.concatenate([np.load(tmp_path / f"{rank}.npy") for rank in range(2)]).ravel()
    np.testing.assert_allclose(x, TARGET + scipy.optimize.brentq(slope, -1, 1), atol=1e-8)


if __name__ == "__main__":
    work(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
