"""The posterior where it is not Gaussian: a flow in the likelihood's power, by sampling."""

MOST_VARIABLES = 2000
"""Of a state that is searched for the few that matter."""
