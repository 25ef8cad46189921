"""The tables, exports and figures that are made from results."""
