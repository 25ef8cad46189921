"""The scores of each cycle, and the doubts that they raise."""
