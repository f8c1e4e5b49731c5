"""`save`, `load` and `migrate`: a `State` is stored as one NumPy array for each key path."""

import json
import os
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from ecco_jax._api.stepping import State
from ecco_jax._api.stored import archive, migration, optimiser
from ecco_jax._format import STATE_VERSION
from ecco_jax._numerics.tree import PyTree
from ecco_jax._unstable.tracing import is_tracer

_HEADER = "header"
_FORMAT = "ecco_jax.State"

_Like = TypeVar("_Like")


def save(path: str | os.PathLike[str], state: State) -> None:
    """Write `state` to `path`, for `load`. An existing file is replaced atomically.

    Args:
        path: The file; no suffix is added. Its folder must exist. An existing file keeps its mode.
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
    _check_is_state("state", state)
    leaves = migration.key_paths(state)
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

    If `auto` now chooses another algorithm for this problem than when the state was saved, the
    point, the counts and any L-BFGS pairs are kept, and the rest of the solver's memory is reset.

    Args:
        path: The file.
        like: A state from `init` for the same problem and method. It gives the structure, and the
            sharding of each array; its values are not used.

    Raises:
        ValueError: The file is damaged, is not a state, is from a newer version, or does not fit
            `like`.
    """
    _check_is_state("like", like)
    dtypes, arrays = _read(path)
    return _assemble(str(path), dtypes, arrays, like)


def migrate(stored: PyTree, like: _Like) -> _Like:
    """A state of today's format from one that Orbax or your own code stored, in any release.

    Args:
        stored: What Orbax or Flax restores when it is given no target, or the list of its leaves.
        like: As for `load`. Or a new state of `as_optax`, or any tree that holds some, such as
            `(params, opt.init(params))`.

    Raises:
        ValueError: `stored` is not a state, is from a newer version, or does not fit `like`.

    >>> import ecco_jax as ecco
    >>> fun = lambda x: (x - 2.0) ** 4
    >>> state, info = ecco.step(fun, ecco.init(fun, 0.0))
    >>> print(ecco.migrate(jax.tree.leaves(state), like=ecco.init(fun, 0.0)).nit)
    1
    """
    if not isinstance(like, State) and optimiser.holds_state(like):
        return _migrate_optimiser(stored, like)
    state = cast(State, like)
    _check_is_state("like", state)
    leaves = migration.recover_key_paths(stored, state)
    if (version := int(np.max(leaves[".version"], initial=1))) > STATE_VERSION:
        raise _too_new("The state", version)
    return cast(_Like, _assemble("The state", *_as_file(leaves, migration.key_paths(state)), state))


def _migrate_optimiser(stored: PyTree, like: PyTree) -> PyTree:
    leaves, wanted = optimiser.upgraded_leaves(stored, like), migration.key_paths(like)
    # A Python number, such as a new `TrainState`'s step, stands for whatever was stored.
    plain = (key for key, leaf in wanted.items() if not hasattr(leaf, "dtype"))
    numbers = {key: leaves.pop(key, wanted[key]) for key in plain}
    expected = {key: leaf for key, leaf in wanted.items() if key not in numbers}
    dtypes, arrays = _as_file(leaves, expected)
    if difference := _difference({key: (dtypes[key], arrays[key]) for key in arrays}, expected):
        raise ValueError(
            "The state was saved for other parameters or another optimiser, or by a newer "
            f"ecco_jax. {difference}"
        )
    leaves = numbers | {key: _to_jax(arrays[key], leaf) for key, leaf in expected.items()}
    return jax.tree.unflatten(jax.tree.structure(like), [leaves[key] for key in wanted])


def _as_file(
    leaves: dict[str, Any], wanted: dict[str, Any]
) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    """The dtypes and arrays that a file of these `leaves` would hold."""
    dtypes, arrays = {}, {}
    for key, leaf in leaves.items():
        leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
        # `np.savez` stores bfloat16 as raw bytes, of a void dtype.
        is_raw = key in wanted and leaf.dtype == np.dtype(f"V{wanted[key].dtype.itemsize}")
        leaf = leaf.view(wanted[key].dtype) if is_raw else leaf
        dtypes[key], arrays[key] = str(leaf.dtype), _to_numpy(key, leaf)
    return dtypes, arrays


def _assemble(
    name: str, dtypes: dict[str, str], arrays: dict[str, np.ndarray], like: State
) -> State:
    """Migrate the stored `arrays`, check them against `like`, and build the state."""
    wanted = migration.key_paths(like)
    if ".version" in arrays:
        arrays[".version"] = np.full_like(arrays[".version"], STATE_VERSION)
    arrays = {key: np.asarray(a) for key, a in migration.upgraded(arrays, like, like.grad).items()}
    # Arrays that the migration added have no listed dtype, so take their own.
    dtypes = {key: str(array.dtype) for key, array in arrays.items()} | dtypes
    # A different problem also changes the solver's memory, so check the other arrays first.
    for memory in False, True:
        stored = {k: (dtypes[k], a) for k, a in arrays.items() if k.startswith(".memory") == memory}
        expected = {k: leaf for k, leaf in wanted.items() if k.startswith(".memory") == memory}
        if difference := _difference(stored, expected):
            cause = (
                "for another method, or with other settings or constraints. Pass init the same "
                "method= and constraints"
                if memory
                else "for another problem. Pass init the same shapes and dtypes, and has_aux,"
            )
            raise ValueError(f"{name} was saved {cause} as when it was saved. {difference}")
    return jax.tree.unflatten(
        jax.tree.structure(like), [_to_jax(arrays[key], leaf) for key, leaf in wanted.items()]
    )


def _check_is_state(name: str, state: State) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"{name} must be a State from ecco_jax.init or step, not a {type(state).__name__}. "
            "Note that step returns a pair (state, info)."
        )


def _is_prng_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _to_numpy(key: str, leaf: Any) -> np.ndarray:
    if is_tracer(leaf):
        raise TypeError("save writes a file, so it cannot run inside jit or vmap. Call it outside.")
    if isinstance(leaf, jax.Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
        raise ValueError(
            f"state{key} is split across processes, so no single one can write it. Save the "
            "state with Orbax."
        )
    array = np.asarray(jax.random.key_data(leaf) if _is_prng_key(leaf) else leaf)
    return array.view(_storage_dtype(array.dtype))


def _storage_dtype(dtype: np.dtype) -> np.dtype:
    """NumPy's format has no name for extension dtypes like bfloat16, so their bits are stored."""
    return np.dtype(f"u{dtype.itemsize}") if dtype.isbuiltin == 2 else dtype


def _to_jax(array: np.ndarray, like: Any) -> jax.Array:
    # An uncommitted array must stay uncommitted, or it could not be used beside sharded ones.
    sharding = getattr(like, "sharding", None) if getattr(like, "committed", True) else None
    if _is_prng_key(like):
        impl = jax.random.key_impl(jnp.zeros((), like.dtype))
        keys = jax.random.wrap_key_data(jnp.asarray(array), impl=impl)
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
                    return dtypes, {key: _checked_array(stored, key, dtypes[key]) for key in dtypes}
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


def _checked_array(stored: archive.Archive, key: str, name: str) -> np.ndarray:
    """The array under `key`, checked against the dtype `name` that the file's header lists."""
    array = stored.array(key)
    dtype = _storage_dtype(np.dtype("uint32" if name.startswith("key<") else name))
    if array.dtype.kind not in "biufc" or array.dtype.newbyteorder("=") != dtype:
        raise ValueError(f"{key} is listed as {name} and stored as {array.dtype}")
    return array


def _difference(stored: dict[str, tuple[str, np.ndarray]], wanted: dict[str, Any]) -> str | None:
    """The first way in which the stored arrays do not fit, in words."""
    if unmatched := stored.keys() ^ wanted.keys():
        key = min(unmatched)
        return f"Only {'the file' if key in stored else 'like'} has state{key}."
    for key, leaf in wanted.items():
        dtype, array = stored[key]
        shape = (
            jax.eval_shape(jax.random.key_data, leaf).shape if _is_prng_key(leaf) else leaf.shape
        )
        if array.shape != shape:
            return f"state{key} has shape {array.shape} in the file and {shape} in like."
        if jax.dtypes.canonicalize_dtype(array.dtype.name).itemsize < array.itemsize:
            return f"state{key} is {dtype} in the file, which needs jax_enable_x64 turned on."
        if dtype != str(leaf.dtype):
            return f"state{key} is {dtype} in the file and {leaf.dtype} in like."
    return None
