"""Counts the branches and loops whose course depends on the data."""

import re

import jax
import jax.numpy as jnp


def waits(algorithm, space):
    """The `case`s and `while`s in a step as lowered for CUDA, a called function's each time."""
    state = algorithm.init(0, space)
    leaves, structure = jax.tree.flatten(state)
    step = lambda *own: jax.tree.leaves(algorithm.step(structure.unflatten(own), jnp.linalg.norm))
    text = jax.export.export(jax.jit(step), platforms=["cuda"])(*leaves).mlir_module()
    bodies = {re.match(r"\w+ @(\w+)", body)[1]: body for body in text.split("func.func ")[1:]}

    def count(name):
        own, fixed = bodies[name].count("stablehlo.while"), set()
        for result, index in re.findall(r'(%\w+)[:\d]* = "stablehlo.case"\((%\w+)', bodies[name]):
            if index.startswith("%c") or index in fixed:  # a choice by platform, which XLA folds
                fixed.add(result)
            else:
                own += 1
        return own + sum(map(count, re.findall(r"\bcall @(\w+)", bodies[name])))

    return count("main")
