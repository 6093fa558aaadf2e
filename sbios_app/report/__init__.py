"""One self-contained HTML file for a run. Nothing here imports Panel or pyplot."""
