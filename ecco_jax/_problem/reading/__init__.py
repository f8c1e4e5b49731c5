"""What is read from the objective's program: its squares, and which variables touch."""
