"""A mesh, a time and the fields on it, and their passage to another mesh."""
