"""What users call: `minimize`, `init` and `step`, checkpoints, and derivatives of a solve."""
