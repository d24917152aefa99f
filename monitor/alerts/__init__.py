"""What investigators read: alerts, and the cases that group them."""
