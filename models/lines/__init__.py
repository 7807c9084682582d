"""What break lines and channels share: their comparison with a reference."""
