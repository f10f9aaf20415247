"""What the checks and the trials of scripts/package share."""
