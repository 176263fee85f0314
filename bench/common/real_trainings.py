"""Real models on the data that scikit-learn ships, with ranges that diverge, stall and overfit.

Each has 50 rounds, and its score is a loss on data that it does not train on.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets
from sklearn.ensemble import GradientBoostingClassifier, GradientBoostingRegressor

from bench.common import control_tasks
from bench.common.learning_curves import Range, space_of
from bench.common.training_runs import Run

ROUNDS = 50
SGD = {
    "rate": Range(1e-4, 10, log=True),
    "friction": Range(0.01, 1, log=True),  # 1 - momentum
    "decay": Range(1e-7, 0.1, log=True),
    "dropout": Range(0, 0.8),
    "scale": Range(0.05, 5, log=True),  # of the first weights
    "cooling": Range(0, 1),
}
ADAM = {
    "rate": Range(1e-5, 10, log=True),
    "friction": Range(1e-3, 1, log=True),
    "forgetting": Range(1e-5, 1, log=True),  # 1 - beta 2
    "epsilon": Range(1e-10, 10, log=True),
    "lasso": Range(1e-8, 0.1, log=True),
    "decay": Range(1e-8, 0.1, log=True),
    "cooling": Range(0, 1),
    "fading": Range(1e-3, 5, log=True),
}
POLICY = {name: ADAM[name] for name in ("friction", "forgetting", "cooling")} | {
    "rate": Range(1e-4, 1, log=True),
    "noise": Range(0.01, 3, log=True),
    "horizon": Range(1, 100, log=True),
}
TREES = {
    "learning_rate": Range(1e-3, 3, log=True),
    "max_depth": Range(1, 8, whole=True),
    "min_samples_leaf": Range(1, 64, log=True, whole=True),
    "subsample": Range(0.1, 1),
    "max_features": Range(0.05, 0.5),
}


def _split(inputs, targets, training_rows):
    order = np.random.default_rng(0).permutation(len(inputs))
    both = np.float32(inputs)[order], targets[order]
    return [own[:training_rows] for own in both], [own[training_rows:] for own in both]


def _standard(columns):
    return np.float32((columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-6))


def digits():
    images, labels = datasets.load_digits(return_X_y=True)
    return _split(images.reshape(-1, 8, 8) / 16, labels, 600)


def cancer():
    inputs, labels = datasets.load_breast_cancer(return_X_y=True)
    return _split(_standard(inputs), labels, 250)


def diabetes():
    return _split(*map(_standard, datasets.load_diabetes(return_X_y=True)), 220)


def patches():
    """Which quarter of which of two photographs a grey patch comes from."""
    random, photos = np.random.default_rng(0), np.mean(datasets.load_sample_images().images, -1)
    small = photos[:, :424, :640].reshape(2, 106, 4, 160, 4).mean(axis=(2, 4)) / 64 - 2
    which, tops, lefts = (random.integers(limit, size=1600) for limit in (2, 98, 152))
    cuts = [small[i, y : y + 8, x : x + 8] for i, y, x in zip(which, tops, lefts, strict=True)]
    return _split(np.array(cuts), 4 * which + 2 * (tops >= 49) + (lefts >= 76), 800)


def letters():
    """The letter that follows six others in the descriptions of the data sets."""
    loaders = datasets.load_iris, datasets.load_wine, datasets.load_digits, datasets.load_diabetes
    text = " ".join(" ".join(load().DESCR for load in loaders).lower().split())
    codes = np.array([" etaoinsrlcdhum".find(letter) + 1 for letter in text])
    windows = np.lib.stride_tricks.sliding_window_view(codes, 7)
    return _split(np.eye(16)[windows[:, :6]], windows[:, 6], 4000)


def _linear(layer, signal):
    return signal @ layer[0] + layer[1]


def _dense(layers, inputs, drop):
    signal = inputs.reshape(len(inputs), -1)
    for layer in layers[:-1]:
        signal = jax.nn.relu(_linear(layer, signal))
    return _linear(layers[-1], drop(signal))


def _convolutional(layers, images, drop):
    signal = images[..., None]
    for layer, stride in zip(layers[:-1], (2, 1), strict=True):
        end = signal.shape[1] - 1
        shifts = [
            signal[:, y : end + y : stride, x : end + x : stride] for y in (0, 1) for x in (0, 1)
        ]
        signal = jax.nn.relu(_linear(layer, jnp.concatenate(shifts, -1)))
    return _linear(layers[-1], drop(signal.reshape(len(images), -1)))


def _recurrent(layers, sequences, drop):
    """A plain cell, or with three layers a minimal gated one."""

    def cell(state, inputs):
        both = jnp.concatenate([state, inputs], -1)
        gate = jax.nn.sigmoid(_linear(layers[1], both)) if len(layers) == 3 else 1
        return state + gate * (jnp.tanh(_linear(layers[0], both)) - state), None

    first = jnp.zeros((len(sequences), len(layers[-1][0])))
    return _linear(layers[-1], drop(jax.lax.scan(cell, first, sequences.swapaxes(0, 1))[0]))


def _descent(loss, score, shapes, ranges, steps):
    """Adam if the ranges have its settings, and else SGD with momentum."""

    def optimizer(p):
        if "forgetting" in p:
            return optax.scale_by_adam(
                1 - p["friction"], 1 - p["forgetting"], p.get("epsilon", 1e-8)
            )
        return optax.trace(1 - p["friction"])

    def init(p, key):
        layers = [
            (p.get("scale", 1) * jax.random.normal(key, (a, b)) / a**0.5, jnp.zeros(b))
            for key, (a, b) in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
        ]
        return layers, optimizer(p).init(layers), 0.0

    def train(model, p, key):
        def step(model, key):
            layers, state, done = model
            penalized = lambda slope, w: (
                slope + p.get("decay", 0) * w + p.get("lasso", 0) * jnp.sign(w)
            )
            slopes = jax.tree.map(penalized, jax.grad(loss)(layers, p, key), layers)
            moves, state = optimizer(p).update(slopes, state)
            rate = p["rate"] * (1 - p["cooling"] * done) * jnp.exp(-p.get("fading", 0) * done)
            layers = jax.tree.map(lambda w, move: w - rate * move, layers, moves)
            return (layers, state, done + 1 / (steps * ROUNDS)), None

        keys = jax.random.split(key, steps + 1)
        model = jax.lax.scan(step, model, keys[1:])[0]
        return model, score(model[0], keys[0])

    return Run(init, train, space_of(ranges), ROUNDS), ranges


def _supervised(data, network, shapes, ranges, steps=8, rows=16, judged=256):
    """The score is that of `judged` random rows if there are far more, which makes it noisy."""
    training, held_out = jax.tree.map(jnp.asarray, data())

    def misfit(layers, part, picks, drop=lambda signal: signal):
        outputs, targets = network(layers, part[0][picks], drop), part[1][picks]
        if outputs.shape[1] == 1:
            return jnp.mean((outputs[:, 0] - targets) ** 2)
        return optax.softmax_cross_entropy_with_integer_labels(outputs, targets).mean()

    def loss(layers, p, key):
        picks, keep = jax.random.randint(key, (rows,), 0, len(training[1])), 1 - p.get("dropout", 0)
        mask = lambda shape: jax.random.bernoulli(jax.random.fold_in(key, 1), keep, shape)
        dropped = lambda signal: signal * mask(signal.shape) / keep if "dropout" in p else signal
        return misfit(layers, training, picks, dropped)

    def score(layers, key):
        count = len(held_out[1])
        picks = jax.random.randint(key, (judged,), 0, count) if count > 2 * judged else slice(None)
        return misfit(layers, held_out, picks)

    return _descent(loss, score, shapes, ranges, steps)


def _reinforced(task, episodes=8, steps=3, length=40):
    """REINFORCE, whose baseline is the mean of the episodes. The score is a negative return."""

    def act(layers, state):
        return _linear(layers[1], jnp.tanh(_linear(layers[0], task.observe(state))))

    def episode(layers, noise, start_key, key):
        def step(state, draw):
            action = act(layers, state) + noise * draw
            after, reward = task.move(state, jnp.tanh(action))
            return after, (state, action, reward)

        draws = jax.random.normal(key, (length, task.layers[-1]))
        return jax.lax.scan(step, task.start(start_key), draws)[1]

    def loss(layers, p, key):
        run = functools.partial(episode, jax.lax.stop_gradient(layers), p["noise"], key)
        states, actions, rewards = jax.vmap(run)(jax.random.split(key, episodes))
        ahead = np.arange(length)[:, None] - np.arange(length)
        returns = rewards @ jnp.where(ahead >= 0, jnp.exp(-abs(ahead) / p["horizon"]), 0)
        means = jax.vmap(jax.vmap(functools.partial(act, layers)))(states)
        surprises = ((actions - means) ** 2).sum(-1) / p["noise"] ** 2
        return jnp.mean((returns - returns.mean(axis=0)) * surprises)

    def score(layers, key):
        run = lambda start: episode(layers, 0, start, key)[2].mean()
        return -jax.vmap(run)(jax.random.split(key, 32)).mean()

    shapes = [(task.layers[0], 16), (16, task.layers[-1])]
    return _descent(loss, score, shapes, POLICY, steps)


def _boosted(data):
    """A function from settings to their curve, with a tree for each round."""
    training, (inputs, targets) = data()

    def curve(settings):
        options = settings | {"n_estimators": ROUNDS, "random_state": 0}
        if targets.dtype.kind == "f":
            model = GradientBoostingRegressor(**options).fit(*training)
            return [np.mean((own - targets) ** 2) for own in model.staged_predict(inputs)]
        margins = (
            GradientBoostingClassifier(**options).fit(*training).staged_decision_function(inputs)
        )
        return [np.logaddexp(0, (1 - 2 * targets) * own[:, 0]).mean() for own in margins]

    return curve, TREES


_CONVOLUTIONS = [(4, 6), (24, 8)]
# Each gives a `Run` or a function for whole curves, and the ranges.
DEVELOPMENT = {
    "Dense, digits": lambda: _supervised(digits, _dense, [(64, 24), (24, 10)], SGD),
    "Dense, diabetes": lambda: _supervised(diabetes, _dense, [(10, 32), (32, 1)], ADAM),
    "Convolutional, photographs": lambda: _supervised(
        patches, _convolutional, [*_CONVOLUTIONS, (72, 8)], SGD
    ),
    "Recurrent, letters": lambda: _supervised(letters, _recurrent, [(32, 16), (16, 16)], ADAM),
    "Gated, digits": lambda: _supervised(digits, _recurrent, [(20, 12)] * 2 + [(12, 10)], ADAM),
    "Policy, pendulum": lambda: _reinforced(control_tasks.TUNED["pendulum"]),
    "Trees, diabetes": lambda: _boosted(diabetes),
}
REPORTED = {
    "Dense, cancer": lambda: _supervised(cancer, _dense, [(30, 24), (24, 24), (24, 2)], SGD),
    "Dense, photographs": lambda: _supervised(patches, _dense, [(64, 24), (24, 8)], ADAM),
    "Convolutional, digits": lambda: _supervised(
        digits, _convolutional, [*_CONVOLUTIONS, (72, 10)], SGD
    ),
    "Recurrent, digits": lambda: _supervised(digits, _recurrent, [(24, 16), (16, 10)], ADAM),
    "Gated, letters": lambda: _supervised(letters, _recurrent, [(28, 12)] * 2 + [(12, 16)], ADAM),
    "Policy, ball on a beam": lambda: _reinforced(control_tasks.REPORTED["ball on a beam"]),
    "Trees, cancer": lambda: _boosted(cancer),
}
