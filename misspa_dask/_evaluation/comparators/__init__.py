"""The methods with which the paper compares its own, for matrices that fit in memory.

Each takes a float64 matrix of samples by features, with NaN for the gaps and features that are
about centred, and yields one filled matrix for each value of its tuning parameter.
"""
