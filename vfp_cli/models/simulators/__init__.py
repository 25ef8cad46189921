"""Models that come as a simulator's file. Each obeys the protocol of a user's own model."""
