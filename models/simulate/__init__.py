"""Towns and strips whose truth is known."""
