"""Estimation problems in the format PEtab, version 1 (Schmiester and others, 2021)."""
