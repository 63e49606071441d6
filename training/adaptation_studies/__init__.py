"""The studies of `corf_fast.adapt` behind `corf-fast study`."""
