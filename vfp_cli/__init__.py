"""Ensemble data assimilation that keeps nonlinear physical constraints."""

__version__ = "0.1.0"
