"""The papers' update equations in plain float64 NumPy. They learn only from points and values."""

import numpy as np


class CMA:
    """Hansen's tutorial, with C formed explicitly and whitened by its Cholesky factor."""

    def __init__(self, mean, sigma, size, separable=False):
        n = self.n = len(mean)
        self.mean, self.sigma, self.separable = np.array(mean), sigma, separable
        self.C, self.p_sigma, self.p_c, self.t = np.eye(n), np.zeros(n), np.zeros(n), 0
        w = np.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
        good, bad = w[w > 1e-12], w[w < -1e-12]
        mu = self.mu_eff = good.sum() ** 2 / (good**2).sum()
        self.c_s = (mu + 2) / (n + mu + 5)
        self.d_s = 1 + 2 * max(0, np.sqrt((mu - 1) / (n + 1)) - 1) + self.c_s
        self.c_c = (4 + mu / n) / (n + 4 + 2 * mu / n)
        boost = (n + 2) / 3 if separable else 1
        self.c_1 = boost * 2 / ((n + 1.3) ** 2 + mu)
        self.c_mu = min(1 - self.c_1, boost * 2 * (mu - 1.75 + 1 / mu) / ((n + 2) ** 2 + mu))
        limits = [
            1 + self.c_1 / self.c_mu,
            1 + 2 * bad.sum() ** 2 / (bad**2).sum() / (mu + 2),
            (1 - self.c_1 - self.c_mu) / (n * self.c_mu),
        ]
        self.w = np.where(w > 0, w / good.sum(), (0 if separable else min(limits)) * w / -bad.sum())
        self.root = np.eye(n)

    def tell(self, xs, values, refactor=True):
        n, self.t = self.n, self.t + 1
        y = (xs[np.argsort(values)] - self.mean) / self.sigma
        z = np.linalg.solve(self.root, y.T).T
        positive = np.maximum(self.w, 0)
        self.mean = self.mean + self.sigma * positive @ y
        gain = lambda c: np.sqrt(c * (2 - c) * self.mu_eff)
        self.p_sigma = (1 - self.c_s) * self.p_sigma + gain(self.c_s) * positive @ z
        length = np.linalg.norm(self.p_sigma) / (np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2)))
        h = length / np.sqrt(1 - (1 - self.c_s) ** (2 * self.t)) < 1.4 + 2 / (n + 1)
        self.p_c = (1 - self.c_c) * self.p_c + h * gain(self.c_c) * positive @ y
        w = np.where(self.w >= 0, self.w, self.w * n / (z**2).sum(axis=1))
        keep = (
            1 + self.c_1 * (1 - h) * self.c_c * (2 - self.c_c) - self.c_1 - self.c_mu * self.w.sum()
        )
        self.C = keep * self.C + self.c_1 * np.outer(self.p_c, self.p_c) + self.c_mu * (y.T * w) @ y
        if self.separable:
            self.C = np.diag(np.diag(self.C))
        if refactor:
            self.root = np.linalg.cholesky(self.C)
        self.sigma *= np.exp(self.c_s / self.d_s * (length - 1))


class LMMA:
    """Algorithm 1 of Loshchilov, Glasmachers and Beyer, with the transformation as a matrix."""

    def __init__(self, mean, sigma, size, m):
        n = len(mean)
        self.mean, self.sigma, self.p, self.M, self.t = (
            np.array(mean),
            sigma,
            0,
            np.zeros((m, n)),
            0,
        )
        w = np.log(size // 2 + 0.5) - np.log(np.arange(1, size // 2 + 1))
        self.w, self.c_s = w / w.sum(), 2 * size / n
        self.c_d, self.c_c = 1 / (1.5 ** np.arange(m) * n), size / (4.0 ** np.arange(m) * n)

    def tell(self, xs, values):
        n, mu_w = len(self.mean), 1 / (self.w**2).sum()
        shaping = np.eye(n)
        for c, m in zip(self.c_d[: self.t], self.M, strict=False):
            shaping = ((1 - c) * np.eye(n) + c * np.outer(m, m)) @ shaping
        d = self.w @ (xs[np.argsort(values)[: len(self.w)]] - self.mean) / self.sigma
        z = np.linalg.solve(shaping, d)
        self.mean = self.mean + self.sigma * d
        self.p = (1 - self.c_s) * self.p + np.sqrt(mu_w * self.c_s * (2 - self.c_s)) * z
        for i, c in enumerate(self.c_c):
            self.M[i] = (1 - c) * self.M[i] + np.sqrt(mu_w * c * (2 - c)) * z
        self.sigma *= np.exp(self.c_s / 2 * (self.p @ self.p / n - 1))
        self.t += 1


class SNES:
    def __init__(self, mean, sigma):
        self.mean, self.sigma = np.array(mean), np.full(len(mean), sigma)

    def tell(self, xs, values):
        size, n = xs.shape
        s = (xs[np.argsort(values)] - self.mean) / self.sigma
        u = np.maximum(0, np.log(size / 2 + 1) - np.log(np.arange(1, size + 1)))
        u = u / u.sum() - 1 / size
        self.mean = self.mean + self.sigma * (u @ s)
        self.sigma = self.sigma * np.exp((3 + np.log(n)) / (5 * np.sqrt(n)) / 2 * u @ (s**2 - 1))


def pair_rewards(xs, values, mean):
    """Each mirrored pair's perturbation, and its two centered ranks as rewards."""
    np.testing.assert_allclose(xs[::2] - mean, mean - xs[1::2], atol=1e-12)
    rewards = 0.5 - np.argsort(np.argsort(values)) / (len(values) - 1)
    return xs[::2] - mean, rewards[::2], rewards[1::2]


class OpenES:
    """With Adam written out."""

    def __init__(self, mean, sigma, rate):
        self.mean, self.sigma, self.rate, self.m, self.v, self.t = (
            np.array(mean),
            sigma,
            rate,
            0,
            0,
            0,
        )

    def tell(self, xs, values):
        e, plus, minus = pair_rewards(xs, values, self.mean)
        g, self.t = (plus - minus) @ e / (len(xs) * self.sigma**2), self.t + 1
        self.m, self.v = 0.9 * self.m + 0.1 * g, 0.999 * self.v + 0.001 * g**2
        m, v = self.m / (1 - 0.9**self.t), self.v / (1 - 0.999**self.t)
        self.mean = self.mean + self.rate * m / (np.sqrt(v) + 1e-8)


class PGPE:
    def __init__(self, mean, sigma, rate, sigma_rate):
        self.mean, self.sigma = np.array(mean), np.full(len(mean), sigma)
        self.rate, self.sigma_rate = rate, sigma_rate

    def tell(self, xs, values):
        e, plus, minus = pair_rewards(xs, values, self.mean)
        self.mean = self.mean + self.rate * (plus - minus) / 2 @ e / len(e)
        change = (
            self.sigma_rate * (plus + minus) / 2 @ ((e**2 - self.sigma**2) / self.sigma) / len(e)
        )
        self.sigma = np.clip(self.sigma + change, 0.8 * self.sigma, 1.2 * self.sigma)


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)
