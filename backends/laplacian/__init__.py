"""The backends of Laplacian steps."""
