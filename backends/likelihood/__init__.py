"""Solvers that climb the true likelihood from a point that meets the constraints of both sides."""
