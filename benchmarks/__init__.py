"""Speed, memory and simulations. Run `python -m benchmarks` from the root of the checkout."""
