"""Search spaces. Importing `product` registers the shorthands for them."""

from evojax_pop.spaces import product as product
