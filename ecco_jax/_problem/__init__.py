"""The user's function: tracing it, working vectors, and the counted objective."""
