"""What Ising models and tables share."""
