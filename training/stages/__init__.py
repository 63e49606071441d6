"""The two training stages: what each draws from the rooms, and its loss."""
