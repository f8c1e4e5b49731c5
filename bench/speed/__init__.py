"""Run time and compile time, beside each peer."""
