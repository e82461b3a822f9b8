"""What can be told from the samples: saturation and trigger edges."""
