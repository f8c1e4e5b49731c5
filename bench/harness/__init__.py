"""What the benchmarks share: running, timing, judging and reporting."""
