"""Users' files of observations and inputs: text tables, workbooks, NetCDF and HDF5."""
