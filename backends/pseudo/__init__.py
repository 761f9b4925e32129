"""Pseudo-likelihood by Newton's method. `descent` is the outer loop; each backend minimises its quadratic models."""
