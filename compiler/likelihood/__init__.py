"""The true likelihood under the constraints of both sides: its problem, its certificate and its dimension."""
