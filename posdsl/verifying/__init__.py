"""Judge the estimates of other solvers, and compare backends with one another."""
