"""What is done with runs: check, forecast, fit, infer and analyse, each in one function."""
