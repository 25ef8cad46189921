"""Two-dimensional incompressible flow in a wind-driven basin."""
