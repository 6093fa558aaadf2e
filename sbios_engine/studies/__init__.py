"""Analyses made of several runs."""
