"""Search spaces. Importing `shorthands` registers what may stand for one."""

from evojax_pop.spaces import shorthands as shorthands
