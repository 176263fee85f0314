"""What earlier releases stored, turned into what today's would have, as it is read."""
