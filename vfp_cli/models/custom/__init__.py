"""Users' own models: loading them, wrapping them, and checking them before a run."""
