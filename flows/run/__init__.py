"""One run of a config: its checks, its cluster, its analyses and its publication."""
