"""Sets, solvers, errors and tolerances."""
