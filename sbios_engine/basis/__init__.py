"""Blocks, their kernels and their eigenbases."""
