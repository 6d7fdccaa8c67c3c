"""Evidence pooled over people, and contrasts between conditions."""
