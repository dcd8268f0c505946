"""Runs on disk: the format, its files, and the fingerprints that tie a folder to one run."""
