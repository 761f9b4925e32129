"""What only the Gaussian family needs: forests, orderings and conditions for existence."""
