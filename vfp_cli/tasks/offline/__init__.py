"""One analysis of an ensemble that another program has made, tile by tile."""
