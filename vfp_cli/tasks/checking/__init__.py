"""Reference runs: the same experiment, run again with stronger methods until two runs agree."""
