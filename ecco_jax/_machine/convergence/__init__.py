"""The default stopping test. Start at `check.py`."""
