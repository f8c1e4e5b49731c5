"""The state machine: a run, one trial, stopping, the verdict, history and statuses."""
