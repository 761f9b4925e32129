"""The backend of sparse Gaussian models."""
