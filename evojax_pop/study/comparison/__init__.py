"""Several algorithms on several problems, over many seeds: `compare`."""
