"""Find the values of some keys that make a run best."""
