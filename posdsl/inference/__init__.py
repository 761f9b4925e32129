"""Tests and intervals by resampling."""
