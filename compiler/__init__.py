"""Syntax tree to plan, and estimate to certificate."""
