"""From a table's file to a design."""
