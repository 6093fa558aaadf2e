"""Samplers: state in, state out, with no threads or files of their own."""
