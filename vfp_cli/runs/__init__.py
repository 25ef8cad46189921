"""The pipeline: a `Spec` is built into an `Experiment`, and that is executed into a `Run`."""
