"""The checked problem as forms, and its data on a mesh."""
