"""A solved level in, numbers and indicators out."""
