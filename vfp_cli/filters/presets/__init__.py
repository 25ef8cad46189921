"""The named filters: their settings, and how each is composed for a model."""
