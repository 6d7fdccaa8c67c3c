"""What every method shares: checking, aligning and whitening, and building estimates."""
