"""Constraints, and the projection onto them."""
