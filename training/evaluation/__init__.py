"""The evaluation protocols and studies behind `corf-fast study`."""
