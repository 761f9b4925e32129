"""From what the readers return to the sample that a plan is solved for."""
