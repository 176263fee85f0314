"""What is no optimization: structs, programs, checks, precision and digests."""
