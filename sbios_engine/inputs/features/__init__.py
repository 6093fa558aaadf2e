"""Data that are not images: tables of features, and a matrix or a parcellated file for each subject."""
