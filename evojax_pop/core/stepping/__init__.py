"""What stands behind the methods that users call in a loop of their own."""
