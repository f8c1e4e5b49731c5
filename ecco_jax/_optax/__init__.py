"""The bridge to optax, and the parts of the training methods."""
