"""The state machine: a run, one trial, stopping, the check of convergence, history and statuses."""
