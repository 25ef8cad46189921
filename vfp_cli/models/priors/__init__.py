"""The priors of a model's parameters, each as a transform of normal variables."""
