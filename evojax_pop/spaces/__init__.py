"""Search spaces. Importing `product` registers what may stand for one."""

from evojax_pop.spaces import product as product
