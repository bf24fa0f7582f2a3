"""The user's coefficients as symbols, and a first look at their values."""
