"""Run the model again inside the analysis, through a window of past cycles."""
