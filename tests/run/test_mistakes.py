"""Wrong calls get an error at once that names the argument, what was given and what to do."""

import math
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_pop as ep
from tests.helpers import sphere

BOX, DE = ep.Box(0, 1, shape=2), ep.DE(4)


def run(fun=sphere, space=BOX, algorithm=DE, **options):
    return ep.minimize(fun, space, algorithm, **{"generations": 2} | options)


MISTAKES = {
    r"lower must not exceed upper, got 2.0 and 1.0": lambda: ep.Box(2, 1),
    r"lower must be finite.*nan": lambda: ep.Box(np.nan, 1),
    r"lower must be finite or -inf, got inf": lambda: ep.Box(np.inf, np.inf),
    r"Integer: upper must be finite, got inf": lambda: ep.Integer(0, np.inf),
    r"a grid needs finite bounds": lambda: ep.Binary(ep.Box(0, None), bits=4),
    r"log must be.*shape \(3,\); got \[True, False\]": lambda: ep.Box(1, 2, 3, log=[True, False]),
    r"gray must be True or False": lambda: ep.Binary(BOX, gray=[True, False]),
    r"an option cannot be or hold a space": lambda: ep.Choice(["none", {"rate": BOX}]),
    r"x0\['n'\] is the constant 1 in the space, got 2": lambda: run(
        space={"a": BOX, "n": 1}, x0={"a": [0, 0], "n": 2}
    ),
    r"x0\[1\]\['a'\] must lie inside": lambda: run(
        space={"a": BOX}, x0=[{"a": [0, 0]}, {"a": [0, 2]}]
    ),
    r"x0 must lie inside the space, but holds inf": lambda: run(space=ep.Box(0, None), x0=np.inf),
    r"cannot tell the options of x apart": lambda: run(space=ep.Choice([2**40, 2**40 + 1])),
    r"workers.*must be at least 1, got 0": lambda: ep.on_host(sum, workers=0),
    r"inequality must return real numbers, got None": lambda: run(
        constraints=ep.Constraints(lambda x: None)
    ),
    r"log=True needs lower of at least 1": lambda: ep.Integer(0, 9, log=True),
    r"multiple of step=5, got 7": lambda: run(space=ep.Integer(0, 20, step=5), x0=7),
    r"catch must be like": lambda: ep.on_host(sum, catch=ValueError("an instance")),
    r"at most 1000 variables.*SepCMAES": lambda: ep.Surrogate().init(0, ep.Box(0, 1, 5000)),
    r"nothing would end this run": lambda: run(generations=None, max_evals=np.inf),
    r"upper has shape \(3,\).*broadcast": lambda: ep.Box([0, 0], [1, 1, 1]),
    r"log=True needs lower above 0": lambda: ep.Box(0, 1, log=True),
    r"upper must hold whole numbers, got 2.5": lambda: ep.Integer(0, 2.5),
    r"upper must be within.*x64": lambda: ep.Integer(0, 10**9),
    r"options must be a non-empty list": lambda: ep.Choice("abc"),
    r"scale must be a number or have the structure": lambda: ep.Unbounded({"a": 1.0}, {"b": 1}),
    r"space must be a space.*got \(0, 1\)": lambda: run(space=(0, 1)),
    r"x0 must lie inside the space, but holds 2.0.*\[0.0, 1.0\]": lambda: run(x0=[0.5, 2]),
    r"x0 must have the space's shape \(2,\).*got shape \(3,\)": lambda: run(x0=[0, 0, 0]),
    r"x0\['a'\] must be one of \['p', 'q'\], got 'r'": lambda: run(
        space={"a": ep.Choice(["p", "q"])}, x0={"a": "r"}
    ),
    r"x0 must hold each of 0 ... 2 once": lambda: run(
        space=ep.Permutation(3), algorithm=ep.GA(), x0=[0, 0, 1]
    ),
    r"x0 has 9 points.*8 evaluations": lambda: run(x0=np.zeros((9, 2))),
    r"CR must be at least 0 and at most 1, got 1.5": lambda: ep.DE(CR=1.5),
    r"rate must be at least 0 and at most 1, got 2": lambda: ep.mutation.BitFlip(2),
    r"sigma must be finite and above 0, got -1": lambda: ep.CMAES(sigma=-1),
    r"strategy must be one of.*got 'rand1bin'": lambda: ep.DE(strategy="rand1bin"),
    r"pop_size must be at least 6, got 5": lambda: ep.DE(5, strategy="rand/2/bin"),
    r"pop_size fixes array shapes": lambda: jax.vmap(ep.DE)(jnp.array([8, 9])),
    r"one number per point.*shape \(4, 2\).*jnp.sum": lambda: run(lambda x: x),
    r"one real number, got a tuple": lambda: run(lambda x: (x[0], x[1])),
    r"must return real numbers, got None": lambda: run(ep.on_host(lambda x: None)),
    r"cannot trace.*ep.on_host": lambda: run(lambda x: np.linalg.norm(x)),
    r"uses NumPy, math or a Python `if`": lambda: run(lambda x: math.sin(x[0])),
    r"fitness must hold one entry for each of the 4.*\(3,\)": lambda: DE.tell(
        DE.init(0, BOX), [1, 2, 3]
    ),
    r"inequality was given.*init\(": lambda: DE.tell(
        DE.init(0, BOX), np.ones(4), inequality=np.ones(4)
    ),
    r"state comes from DE with 4": lambda: ep.PSO().step(DE.init(0, BOX), sphere),
    r"max_evals=3 is below the 4 evaluations.*pop_size": lambda: run(max_evals=3),
    r"BitFlip needs a bits genome, but Box": lambda: run(
        algorithm=ep.GA(mutation=ep.mutation.BitFlip())
    ),
    r"Uniform needs a real or bits genome, but Permutation": lambda: run(
        space=ep.Permutation(4), algorithm=ep.GA(crossover=ep.crossover.Uniform())
    ),
    r"crossover must be like an operator from ep.crossover": lambda: ep.GA(
        crossover=ep.mutation.Swap()
    ),
    r"Plus and Crowding each decide": lambda: ep.GA(
        replacement=ep.replacement.Plus(), niching=ep.niching.Crowding()
    ),
    r"DE needs a real genome, but Bits.*ep.GA": lambda: run(space=ep.Bits(4)),
    r"n = 200000.*SepCMAES or ep.LMMAES": lambda: ep.CMAES().init(0, ep.Box(0, 1, 200_000)),
    r"Call the class: CMAES\(\)": lambda: run(algorithm=ep.CMAES),
    r"key must be an int.*jax.vmap": lambda: run(key=jax.random.split(jax.random.key(0))),
    r"args must be like \(data,\)": lambda: run(args=np.ones(2)),
    r"record must be one of": lambda: run(record="points"),
    r"inequality returned booleans": lambda: run(constraints=ep.Constraints(lambda x: x[0] <= 1)),
    r"follows gradients.*derivative-free": lambda: run(
        ep.on_host(sum), algorithm=ep.Memetic(DE, optax.sgd(1))
    ),
    r"'ipop' grows the population of CMAES": lambda: ep.Restart(DE, "ipop"),
    r"progress needs Python between generations": lambda: jax.jit(lambda: run(progress=True))(),
    r"picklable": lambda: ep.on_host(threading.Lock().acquire, processes=True),
    r"stop function must return a comparison": lambda: run(stop=lambda state: state.best_fun),
    r"budget must be at most 1,000,000, got": lambda: ep.tune(
        min, max, BOX, rounds=10, budget=1e12
    ),
    r"rounds must be at most": lambda: ep.tune(min, max, BOX, rounds=10**9, budget=10**9),
    r"seeds must be at most": lambda: ep.compare({"f": (sphere, BOX)}, {"DE": DE}, seeds=10**9),
    r"seeds times the settings in grid must be at most": lambda: ep.sweep(
        sphere, BOX, DE, seeds=10**9
    ),
    r"DE: pop_size.* must be at most": lambda: run(algorithm=ep.DE(10**10)),
    r"parallel must be at most": lambda: run(algorithm=None, parallel=10**10),
    r"size of shape must be at most": lambda: ep.Box(0, 1, shape=(10**6, 10**6)),
    r"pareto: size must be at most": lambda: ep.pareto(tuple, BOX, size=10**9),
    r"retest.* must be at most": lambda: run(retest=10**10),
    r"Combine stopping rules with": lambda: ep.stop.Collapsed() or ep.stop.FlatValues(),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_explains(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
