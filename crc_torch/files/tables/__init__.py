"""Tables of class scores, labels and losses, and how their rows and columns belong together."""
