"""Analyses that go back to a finished run: checks, comparisons, and its subjects."""
