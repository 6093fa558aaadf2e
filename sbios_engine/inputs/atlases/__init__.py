"""Regions and their names, on the images' grid."""
