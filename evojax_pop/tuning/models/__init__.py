"""Where the models are kept, and how `init` and `train` are called on them."""
