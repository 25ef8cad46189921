"""The result file, and the tables and figures that are made from it alone."""
