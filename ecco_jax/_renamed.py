"""Where the classes in a stored state used to live.

A pickle names the module of each class, so those names are part of what users have stored.
"""

import importlib
import sys
import types

# For each old module, its classes by their old names, and where each is now.
_CLASSES = {
    "_diagonal": {"Diagonal": "_format.Diagonal"},
    "_explicit": {"Past": "_format.Past"},
    "_history": {"Record": "_machine.history.Record"},
    "_implicit": {"DenseState": "_format.Dense"},
    "_machine": {"Parts": "_format.Parts", "Run": "_format.Run"},
    "_objective": {"Point": "_format.Point"},
    "_optax.minibatch": {
        "KroneckerState": "_api.stored.training_state.PickledKroneckerState",
        "MinibatchState": "_api.stored.training_state.PickledMinibatchState",
    },
    "_optax_minibatch": {"MinibatchState": "_api.stored.training_state.PickledMinibatchState"},
    "_optax_search": {"SearchState": "_optax.search.SearchState"},
    "_relay": {"RelayMemory": "_format.Relay"},
    "_secant": {"SecantState": "_format.Ring"},
    "_solution": {"Solution": "_api.solution.Solution"},
    "_source_stepping": {"Homotopy": "_format.Homotopy"},
    "_status": {"Status": "_machine.status.Status"},
    "_stepping": {"State": "_api.stepping.State"},
    "_stopping": {"Monitor": "_format.Monitor"},
    "steppers": {"_Caution": "_format.Caution", "_Search": "_format.Search"},
}


def keep_old_names() -> None:
    """Let `pickle` find each class under its old name. Call it once the package is imported."""
    for old, classes in _CLASSES.items():
        module = sys.modules.setdefault(f"ecco_jax.{old}", types.ModuleType(f"ecco_jax.{old}"))
        for name, place in classes.items():
            home, _, new_name = place.rpartition(".")
            setattr(module, name, getattr(importlib.import_module(f"ecco_jax.{home}"), new_name))
