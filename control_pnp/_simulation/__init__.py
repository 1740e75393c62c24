"""I/O systems, closed-loop runs and their responses."""
