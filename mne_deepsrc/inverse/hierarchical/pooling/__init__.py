"""What a fit keeps for a group."""
