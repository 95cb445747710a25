"""What the formats and containers of named arrays share: xarray, Zarr, NetCDF and AnnData."""
