"""Stored states: their files, and their migration from an older format or another plan."""
