"""Solvers of the steps of Ising models and tables."""
