"""NetCDF files, classic and NetCDF-4."""
