"""The posterior where it is not Gaussian, by tempered sequential Monte Carlo."""
