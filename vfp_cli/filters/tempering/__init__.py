"""The posterior where it is not Gaussian: a flow in the likelihood's power, by sampling."""
