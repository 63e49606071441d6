"""The versioned binary files that corf-fast writes."""
