"""Judging predictions: picture and angle scores, beam rankings, and the yardsticks to read them against."""
