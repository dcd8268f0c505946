"""Pyro models for posteriors of posteriordb. The data come from a checkout of it."""
