"""The forms and the three schemes."""
