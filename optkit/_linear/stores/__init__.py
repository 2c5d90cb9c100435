"""Data that is read in blocks, from a file or on a cluster."""
