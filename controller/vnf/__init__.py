"""Runtimes that start, resize and stop VNF instances."""
