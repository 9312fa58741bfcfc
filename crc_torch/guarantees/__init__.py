"""What can be guaranteed. Each file holds one guarantee, and its function for a loss table."""
