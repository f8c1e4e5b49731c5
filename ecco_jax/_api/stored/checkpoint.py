"""`save`, `load` and `migrate`: a `State` as one NumPy array for each key path."""

import json
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax._api.stepping import State
from ecco_jax._api.stored import archive, foreign, migration
from ecco_jax._format import STATE_VERSION
from ecco_jax._numerics.tree import PyTree

_HEADER = "header"
_FORMAT = "ecco_jax.State"


def save(path: str | os.PathLike[str], state: State) -> None:
    """Write `state` to `path`, for `load`. An existing file is replaced whole or not at all.

    Args:
        path: The file, named exactly so. Its folder must exist. If it does too, it keeps its mode.
        state: From `init` or `step`, or a `vmap` batch of them.

    >>> import tempfile
    >>> import ecco_jax as ecco
    >>> fun = lambda x: (x - 2.0) ** 4
    >>> state, info = ecco.step(fun, ecco.init(fun, 0.0))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ecco.save(f"{folder}/solve.npz", state)
    ...     print(ecco.load(f"{folder}/solve.npz", like=ecco.init(fun, 0.0)).nit)
    1
    """
    leaves = _leaves("state", state)
    arrays: dict[str, Any] = {key: _to_numpy(key, leaf) for key, leaf in leaves.items()}
    header = {
        "format": _FORMAT,
        "version": int(np.max(arrays[".version"], initial=1)),
        "dtypes": {key: str(leaf.dtype) for key, leaf in leaves.items()},
    }
    arrays[_HEADER] = np.array(json.dumps(header))
    archive.write(path, arrays)


def load(path: str | os.PathLike[str], like: State) -> State:
    """Read the state that `save` wrote. Nothing in the file is executed.

    If `auto` has come to take other steps on this problem, the point, the counts and any
    quasi-Newton capacitors are kept, and the rest of its memory starts afresh.

    Args:
        path: The file.
        like: A state from `init` for the same problem and method. It gives the structure, and the
            sharding of each array; its values are not used.

    Raises:
        ValueError: The file is damaged, is not a state, is from a newer version, or does not fit
            `like`.
    """
    _check("like", like)
    return _assemble(str(path), *_read(path), like)


def migrate(stored: PyTree, like: State) -> State:
    """A state of today's format from one that Orbax or your own code stored, in any release.

    Args:
        stored: What Orbax restores when it is given no target, or the list of a state's leaves.
        like: As for `load`.

    Raises:
        ValueError: `stored` is not a state, is from a newer version, or does not fit `like`.

    >>> import ecco_jax as ecco
    >>> fun = lambda x: (x - 2.0) ** 4
    >>> state, info = ecco.step(fun, ecco.init(fun, 0.0))
    >>> print(ecco.migrate(jax.tree.leaves(state), like=ecco.init(fun, 0.0)).nit)
    1
    """
    wanted = _leaves("like", like)
    leaves = foreign.named(stored, like)
    if (version := int(np.max(leaves[".version"], initial=1))) > STATE_VERSION:
        raise _too_new("The state", version)
    dtypes, arrays = {}, {}
    for key, leaf in leaves.items():
        # `np.savez` forgets the name of bfloat16.
        nameless = key in wanted and leaf.dtype == np.dtype(f"V{wanted[key].dtype.itemsize}")
        leaf = leaf.view(wanted[key].dtype) if nameless else leaf
        dtypes[key], arrays[key] = str(leaf.dtype), _to_numpy(key, leaf)
    return _assemble("The state", dtypes, arrays, like)


def _assemble(
    name: str, dtypes: dict[str, str], arrays: dict[str, np.ndarray], like: State
) -> State:
    wanted = migration.key_paths(like)
    if ".version" in arrays:
        arrays[".version"] = np.full_like(arrays[".version"], STATE_VERSION)
    arrays = {key: np.asarray(a) for key, a in migration.upgraded(arrays, like, like.grad).items()}
    # What a migration has added is of a dtype that NumPy can name.
    dtypes = {key: str(array.dtype) for key, array in arrays.items()} | dtypes
    # The user's own arrays come first, so that another problem is not taken for another method.
    for own in False, True:
        stored = {key: (dtypes[key], arrays[key]) for key in arrays if _solvers_own(key) == own}
        expected = {key: leaf for key, leaf in wanted.items() if _solvers_own(key) == own}
        if difference := _difference(stored, expected):
            cause = (
                "for another method, or with other settings. Pass init the same method="
                if own
                else "for another problem. Pass init the same shapes and dtypes, and has_aux,"
            )
            raise ValueError(f"{name} was saved {cause} as then. {difference}")
    return jax.tree.unflatten(
        jax.tree.structure(like), [_to_jax(arrays[key], leaf) for key, leaf in wanted.items()]
    )


def _check(name: str, state: State) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"{name} must be a State from ecco_jax.init or step, not a {type(state).__name__}. "
            "Note that step returns a pair (state, info)."
        )


def _leaves(name: str, state: State) -> dict[str, Any]:
    _check(name, state)
    return migration.key_paths(state)


def _solvers_own(key: str) -> bool:
    return key.startswith(".memory")


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _to_numpy(key: str, leaf: Any) -> np.ndarray:
    if isinstance(leaf, jax.core.Tracer):
        raise TypeError("save writes a file, so it cannot run inside jit or vmap. Call it outside.")
    if isinstance(leaf, jax.Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
        raise ValueError(
            f"state{key} is split across processes, so no one of them can write it. Save the "
            "state with Orbax."
        )
    array = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    return array.view(_stored_as(array.dtype))


def _stored_as(dtype: np.dtype) -> np.dtype:
    """NumPy's format has no name for bfloat16 and its kin, so their bits are stored."""
    return np.dtype(f"u{dtype.itemsize}") if dtype.isbuiltin == 2 else dtype


def _to_jax(array: np.ndarray, like: Any) -> jax.Array:
    # An array that is not tied to a device must stay so, to be usable beside sharded ones.
    sharding = getattr(like, "sharding", None) if getattr(like, "committed", True) else None
    if _is_key(like):
        kind = jax.random.key_impl(jnp.zeros((), like.dtype))
        keys = jax.random.wrap_key_data(jnp.asarray(array), impl=kind)
        return keys if sharding is None else jax.device_put(keys, sharding)
    array = array.astype(array.dtype.newbyteorder("="), copy=False).view(like.dtype)
    if sharding is None:
        return jnp.asarray(array)
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__, like.dtype)


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    """The dtypes and the arrays in a file."""
    with open(path, "rb") as file:
        try:
            with archive.Archive(file) as stored:
                header = json.loads(str(stored.array(_HEADER)))
                if header["format"] != _FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                if header["version"] <= STATE_VERSION:
                    dtypes = dict(header["dtypes"])
                    return dtypes, {key: _typed(stored, key, dtypes[key]) for key in dtypes}
        except archive.UNREADABLE as error:
            raise ValueError(
                f"{path} was not written by ecco_jax.save, or is truncated or damaged: {error}"
            ) from error
    raise _too_new(str(path), header["version"])


def _too_new(name: str, version: int) -> ValueError:
    return ValueError(
        f"{name} has format version {version}, and this ecco_jax reads up to {STATE_VERSION}. "
        "Upgrade ecco_jax."
    )


def _typed(stored: archive.Archive, key: str, name: str) -> np.ndarray:
    """The array under `key`, which the file's header says is of the dtype `name`."""
    array = stored.array(key)
    dtype = _stored_as(np.dtype("uint32" if name[:4] == "key<" else name))
    if array.dtype.kind not in "biufc" or array.dtype.newbyteorder("=") != dtype:
        raise ValueError(f"{key} is listed as {name} and stored as {array.dtype}")
    return array


def _difference(stored: dict[str, tuple[str, np.ndarray]], wanted: dict[str, Any]) -> str | None:
    """The first way in which the stored arrays do not fit, in words."""
    for key in sorted(stored.keys() ^ wanted.keys()):
        return f"Only {'the file' if key in stored else 'like'} has state{key}."
    for key, leaf in wanted.items():
        dtype, array = stored[key]
        shape = jax.eval_shape(jax.random.key_data, leaf).shape if _is_key(leaf) else leaf.shape
        if array.shape != shape:
            return f"state{key} has shape {array.shape} in the file and {shape} in like."
        if jax.dtypes.canonicalize_dtype(array.dtype.name).itemsize < array.itemsize:
            return f"state{key} is {dtype} in the file, which needs jax_enable_x64 turned on."
        if dtype != str(leaf.dtype):
            return f"state{key} is {dtype} in the file and {leaf.dtype} in like."
    return None
