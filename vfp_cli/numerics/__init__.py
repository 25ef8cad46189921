"""Constraints and their projection, covariance estimates, and grids. They know no model."""
