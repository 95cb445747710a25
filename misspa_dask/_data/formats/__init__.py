"""A file or folder for each format. `registry.py` lists them."""
