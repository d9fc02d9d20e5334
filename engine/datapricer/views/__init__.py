"""What is read from the journal beside the pricing: streams of prices, explanations, lists and trends."""
