"""The codebook: what the user says of each column, its small language, and its rules on rows."""
