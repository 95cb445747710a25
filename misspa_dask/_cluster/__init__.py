"""Local and batch clusters. No other folder touches their internals."""
