"""What other prices, or other values, would have come to. Nothing that is decided here is stored."""
