"""The stored formats."""

# Raise it whenever the arrays in an optimiser state, or their meaning, change.
OPTIMISER_VERSION = 1
