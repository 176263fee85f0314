def default_algorithm(space, max_evals, constraints=None):
    from evojax_pop.wrappers.restart import CMAES, Restart

    return Restart(CMAES())


def default_budget(space):
    return min(10_000 * space.size, 1_000_000)
