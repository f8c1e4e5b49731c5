"""Saving and loading a `State`, and migrating one from an older format or another choice of steps.

`training_state` and `optimiser` do the same for the states of `as_optax`. The rest of this folder
works on the stored records of `_format`, which keep the names that files have for them:

    Relay               `ScheduleState`, the solver's whole memory
    Ledger              `Progress`, the progress window within its `Monitor`
    Parts               `PartStates`, the states of one control, integrator and stepper
    Ring, Full          `LBFGSState` and `BFGSState`
    Diagonal, Weighed   their initial inverse Hessian; `Weighed` has one more field
    Dense, Caution      `DenseState` and `ModelRatioState`, of dense Newton steps
"""
