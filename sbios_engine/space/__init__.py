"""Where values lie: neighbours, smoothing, distance, clusters, and writing a map."""
