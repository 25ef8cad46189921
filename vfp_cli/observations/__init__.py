"""Sensors, their errors, and one cycle's observations."""
