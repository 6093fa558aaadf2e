"""Samplers: a folder for each family, behind `interface`. `sbios_engine.methods` says what each method offers."""
