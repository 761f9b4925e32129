"""Any convex step, from the proximal maps of its terms. `solver` says how the modules fit together."""
