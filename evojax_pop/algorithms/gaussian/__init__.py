"""What the families that adapt a normal distribution share."""
