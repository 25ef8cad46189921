"""The models: one a file, or a folder where it has several jobs."""
