"""Laplacian models: a Gaussian on the plane of contrasts, and Hüsler-Reiss models of extremes."""
