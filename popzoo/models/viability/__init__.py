"""Count-based population viability analysis. docs/viability.md gives the model."""
