"""The KKT conditions of each step, computed from the plan and an estimate alone.

Nothing here imports a backend. Each family supplies its domain, its gradient and its dual point, and
`optimality` does the rest for all of them.
"""
