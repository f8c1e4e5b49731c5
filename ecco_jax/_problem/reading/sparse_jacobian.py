"""A sparse Jacobian: its pattern by sparsity detection, and its entries by graph colouring.

Columns that share no row get the same colour, and one Jacobian-vector product gives the entries of
all of them (Curtis, Powell and Reid, 1974). A Hessian is the Jacobian of a gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecco_jax._numerics.devices import vary, varying_axes
from ecco_jax._numerics.sparse.colouring import Colouring
from ecco_jax._numerics.sparse.entries import take
from ecco_jax._numerics.tree import PyTree, zero_nonfinite
from ecco_jax._problem.reading.detection import SparsityDetector
from ecco_jax._problem.reading.program import Program
from ecco_jax._problem.reading.sets import SetBuilder

# To bound memory, products are taken in batches whose largest array has about this many entries.
_BATCH_ENTRIES = 2**20
# A batch may hold this many products however large its arrays, which spends memory for speed.
_MIN_BATCH_SIZE = 8


class SparseJacobian:
    """The Jacobian of the vector `function(z, extras)` with respect to the vector z.

    The `pattern` is detected on the jaxpr of the Jacobian-vector product, which is also what
    computes the entries. Custom derivative rules have been applied in it, and z and `extras` are
    treated as unknown, so the pattern holds for all their values.
    """

    def __init__(
        self, function: Callable[[Array, PyTree], Array], z: Array, extras: PyTree
    ) -> None:
        def jvp(tangent: Array, z: Array, extras: PyTree) -> Array:
            return jax.jvp(lambda z: function(z, extras), (z,), (tangent,))[1]

        self._program = program = Program(jax.make_jaxpr(jvp)(z, z, extras))
        builder = SetBuilder(len(z))
        detector = SparsityDetector(program, builder, {}, writable=True)
        seeds = {program.inputs[0]: builder.variables(0, z.shape)}
        (sets,) = detector.propagate(seeds, program.outputs)
        builder.check_budget(sets.index.size, sets.widths().sum())
        self.pattern = sets.matrix().sorted_indices()

    def entries(self, colouring: Colouring, z: Array, extras: PyTree) -> Array:
        """The entries that `colouring` lists, at z. Any that is not finite is replaced by zero."""
        return zero_nonfinite(self.raw_entries(colouring, z, extras))

    def raw_entries(self, colouring: Colouring, z: Array, extras: PyTree) -> Array:
        """The same, whether finite or not."""
        if not colouring.count:
            return z[:0]
        program = self._program
        tangent_input, *other_inputs = program.inputs
        given = dict(zip(other_inputs, jax.tree.leaves((z, extras)), strict=True))
        # The barrier stops XLA from constant-folding the start of each product while it compiles.
        colours = jax.lax.optimization_barrier(jnp.asarray(colouring.colours))

        def jvp(colour: Array) -> Array:
            tangent = vary((colours == colour).astype(z.dtype), varying_axes(z))
            return program.run(program.outputs, given | {tangent_input: tangent})[0]

        largest = max(program.types[value].size for value in program.dependents([tangent_input]))
        num_batches = -(-colouring.count // max(_BATCH_ENTRIES // largest, _MIN_BATCH_SIZE))
        batch_size = -(-colouring.count // num_batches)
        batches = jnp.arange(num_batches * batch_size, dtype=jnp.int32).reshape(-1, batch_size)
        jvps = jax.vmap(jvp)
        products = jvps(batches[0]) if num_batches == 1 else jax.lax.map(jvps, batches)
        offsets = colouring.colours[colouring.columns].astype(np.int64) * self.pattern.shape[0]
        return take(products.ravel(), offsets + colouring.rows)


class ColouredJacobian(NamedTuple):
    """A sparse Jacobian, and the colouring by which its entries are computed."""

    matrix: SparseJacobian
    colouring: Colouring
