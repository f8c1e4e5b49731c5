"""The state machine: one trial, stopping, the certificate, history and statuses."""
