"""The posterior of a model's declared parameters, by tempered sequential Monte Carlo."""
