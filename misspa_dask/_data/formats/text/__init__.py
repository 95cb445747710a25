"""Tables as delimited text, plain or gzipped."""
