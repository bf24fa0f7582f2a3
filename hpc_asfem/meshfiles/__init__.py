"""Mesh files to a distributed `Domain`, with one reader a format."""
