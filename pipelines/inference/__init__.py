"""What every regression shares: units, the sandwich, resampling, paths and intervals."""
