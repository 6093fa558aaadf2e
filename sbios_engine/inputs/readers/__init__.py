"""A reader for each kind of geometry: all that is asked of its files, behind `interface.py`."""
