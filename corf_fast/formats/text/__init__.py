"""Text as people, editors and spreadsheets save it. Nothing here imports torch."""
