"""The wire: messages, events, money and answers."""
