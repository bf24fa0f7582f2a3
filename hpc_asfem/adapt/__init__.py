"""The adaptive loops. `run.py` sets a run up; `steady.py` and `transient.py` have the two loops."""
