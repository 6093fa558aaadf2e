"""The parts that views are built from. Each is made once and then given new data."""
