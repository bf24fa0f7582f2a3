"""From a state to the next: a steady solve, or a step in time."""
