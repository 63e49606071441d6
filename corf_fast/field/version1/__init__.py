"""Fields that were stored in format 1: their reader, and the stages that only they have."""
