"""What only the discrete families need: contrasts, imsets, supports and elimination orders."""
