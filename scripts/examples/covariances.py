"""From signals to covariances, their mean and their clusters. No training is needed."""

import numpy as np
from matplotlib.figure import Figure
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import manifold_eikonal as me

# Each trial has six channels. In each of three states, another source is louder.
random = np.random.default_rng(0)
mixing, states = random.normal(size=(6, 6)), np.arange(300) % 3
loudness = (1 + 1.5 * np.eye(6)[states]) * random.lognormal(0, 0.15, (300, 6))
signals = mixing @ (loudness[..., None] * random.normal(size=(300, 6, 200)))
covariances = signals @ signals.swapaxes(1, 2) / 200

space = me.SPD(6)
mean = me.FrechetMean(space).fit(covariances)
print(f"The mean's variance is {mean.variance_:.2f}, after {mean.n_iter_} steps")

found = {
    "By the affine distance": me.KMeans(space, 3, random_state=0).fit(covariances).labels_,
    "By the entries": KMeans(3, n_init=6, random_state=0).fit(covariances.reshape(300, -1)).labels_,
}
agreement = {name: adjusted_rand_score(states, labels) for name, labels in found.items()}
scores = me.TangentPCA(space, 2).fit_transform(covariances)

figure = Figure((9, 4.2), layout="constrained")
for ax, (name, labels) in zip(figure.subplots(1, 2), found.items(), strict=True):
    print(f"{name}: an adjusted Rand index of {agreement[name]:.2f} with the true states")
    ax.scatter(*scores.T, c=[f"C{label}" for label in labels], s=14)
    ax.plot(0, 0, "k*", markersize=12)
    ax.set(title=name, xlabel="first component", ylabel="second component", aspect="equal")
me.plots.save(figure, "covariances.png")
