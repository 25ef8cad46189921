"""Users' observation files: delimited text, HDF5 and NetCDF-4."""
