"""Any convex step, through cvxpy."""
