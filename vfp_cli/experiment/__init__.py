"""The cycle loop, its sources of observations, and its scores."""
