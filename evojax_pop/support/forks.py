"""JAX's threads do not survive a fork, so a forked process would wait for them forever."""

import os

_first_user: int | None = None


def before_using_jax() -> None:
    """Refuse to go on in a process that was forked from one in which the library had used JAX."""
    global _first_user
    _first_user = _first_user or os.getpid()
    if _first_user != os.getpid():
        raise RuntimeError(
            "This process was forked after evojax_pop had used JAX, which would hang here. Start "
            'workers with "spawn", as in multiprocessing.get_context("spawn").Pool().'
        )
