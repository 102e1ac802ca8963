"""Internal: `simulate`. Populations with known breeding values."""
