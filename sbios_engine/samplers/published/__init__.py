"""The paper's three samplers."""
