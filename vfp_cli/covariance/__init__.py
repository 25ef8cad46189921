"""Covariance estimates, as operators."""
