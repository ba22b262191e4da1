"""What a fit implies."""
