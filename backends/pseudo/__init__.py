"""Pseudo-likelihood by Newton's method. `descent` is the outer loop, and each backend minimises its quadratic models."""
