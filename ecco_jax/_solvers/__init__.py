"""What runs a whole solve: the named methods, `auto`, source stepping, and the loops."""
