"""Solvers of one step."""
