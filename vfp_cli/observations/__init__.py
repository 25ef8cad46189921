"""Sensors, their errors, and one cycle's readings."""
