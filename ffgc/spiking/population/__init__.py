"""The network of population codes: its circuits, and the bridges between them."""
