"""The headline table: python -m bench.speed"""

from bench.speed.evosax_grid import main

main()
