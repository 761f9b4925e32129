"""Solvers of Gaussian steps."""
