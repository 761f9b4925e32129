"""The intermediate forms: expressions, the general form of what fits no fast pattern, and the plan."""
