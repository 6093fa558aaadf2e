"""A fit as its user sees it: maps, tables and sentences, and `Result` in front of them."""
