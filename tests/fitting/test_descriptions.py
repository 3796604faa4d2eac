"""Priors and supports come back from a file as they went in."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import biject_to, constraints
from numpyro.distributions import transforms as tf

import lawpal_jax as lp
from lawpal_jax.fitting.target.descriptions import (
    describe_space,
    stored_priors,
    stored_supports,
)
from lawpal_jax.fitting.target.priors import as_distributions, in_fixed_order
from lawpal_jax.storage.archive import read_archive, write_archive
from lawpal_jax.storage.fingerprints import fingerprint

pytestmark = pytest.mark.newest
PAIR, ONES = np.array([0.3, 0.6]), np.ones(2)
COVARIANCE = np.array([[2.0, 0.5], [0.5, 1.0]])
CORRELATION = np.array([[1.0, 0.4], [0.4, 1.0]])
ROOT = np.linalg.cholesky(COVARIANCE)


def transformed(*transforms, shape=(2,)):
    return dist.TransformedDistribution(dist.Normal(np.full(shape, 0.2), 1.5), list(transforms))


def improper(support, shape=()):
    return dist.ImproperUniform(support, (), shape)


# Each is built only when it is needed, since many constructors compile something.
USUAL = {
    "covariance": lambda: dist.MultivariateNormal(PAIR, COVARIANCE),
    "exp of affine": lambda: transformed(tf.AffineTransform(PAIR, 2.0), tf.ExpTransform()),
    "improper": lambda: improper(constraints.positive),
    "improper with arrays": lambda: improper(constraints.interval(PAIR / 7, ONES), (2,)),
}
OTHERS = {
    "precision": lambda: dist.MultivariateNormal(PAIR, precision_matrix=COVARIANCE),
    "log-normal vector": lambda: dist.TransformedDistribution(
        dist.MultivariateNormal(PAIR, scale_tril=ROOT), tf.ExpTransform()
    ),
    "improper vector": lambda: improper(constraints.real_vector, (2,)),
    "improper ordered": lambda: improper(constraints.positive_ordered_vector, (2,)),
    "improper bounded": lambda: improper(constraints.interval(0.1, 3)),
    "inverse": lambda: dist.TransformedDistribution(dist.Gamma(2.0, 3.0), tf.ExpTransform().inv),
    "domain": lambda: dist.TransformedDistribution(
        dist.Beta(2.0, 3.0), tf.AffineTransform(1.0, 2.0, domain=constraints.unit_interval)
    ),
    "composed": lambda: transformed(
        tf.ComposeTransform([tf.SoftplusTransform(), tf.PowerTransform(2.0)])
    ),
    "independent": lambda: transformed(tf.IndependentTransform(tf.SigmoidTransform(), 1)),
    "ordered": lambda: transformed(tf.OrderedTransform()),
    "stick": lambda: transformed(tf.StickBreakingTransform()),
    "cholesky affine": lambda: transformed(tf.LowerCholeskyAffine(PAIR, ROOT)),
    "permuted": lambda: transformed(tf.PermuteTransform(np.array([1, 0]))),
    "reshaped": lambda: transformed(tf.ReshapeTransform((2, 1), (2,))),
    "recursive": lambda: transformed(tf.RecursiveLinearTransform(ROOT), shape=(3, 2)),
    "zero sum": lambda: transformed(tf.ZeroSumTransform(1)),
    "cosine": lambda: transformed(tf.DiscreteCosineTransform(smooth=0.5)),
    "haar": lambda: transformed(tf.HaarTransform(flip=True)),
    "joined": lambda: transformed(
        tf.CatTransform([tf.ExpTransform(), tf.SigmoidTransform()], -1, [1, 1])
    ),
    "cutpoints": lambda: dist.TransformedDistribution(
        dist.Dirichlet(np.ones(3)), tf.SimplexToOrderedTransform(0.5)
    ),
    "expanded": lambda: dist.LogNormal(0, 1).expand([2]).to_event(1),
    "masked": lambda: dist.Normal(PAIR, 1).mask(np.array([True, False])),
    "folded": lambda: dist.FoldedDistribution(dist.StudentT(3, 0, 1)),
    "truncated": lambda: dist.TruncatedNormal(0.5, 1, low=0, high=2),
    "truncated gamma": lambda: dist.LeftTruncatedGamma(dist.Gamma(2.0, 1.0), 0.5),
    "mixture": lambda: dist.MixtureSameFamily(
        dist.Categorical(np.array([0.3, 0.7])), dist.Normal(PAIR, 1.0)
    ),
    "general mixture": lambda: dist.MixtureGeneral(
        dist.Categorical(np.array([0.3, 0.7])),
        [dist.Gamma(2.0, 1.0), dist.Normal(3.0, 1.0)],
        support=constraints.positive,
    ),
    "lkj": lambda: dist.LKJ(3, 2.0),
    "lkj cholesky": lambda: dist.LKJCholesky(3, 2.0, "cvine"),
    "wishart": lambda: dist.Wishart(4.0, COVARIANCE),
    "wishart cholesky": lambda: dist.WishartCholesky(4.0, rate_matrix=COVARIANCE),
    "inverse wishart": lambda: dist.InverseWishart(4.0, COVARIANCE),
    "inverse wishart cholesky": lambda: dist.InverseWishartCholesky(4.0, COVARIANCE),
    "low rank": lambda: dist.LowRankMultivariateNormal(PAIR, ROOT[:, :1], ONES),
    "student": lambda: dist.MultivariateStudentT(4.0, PAIR, ROOT),
    "matrix": lambda: dist.MatrixNormal(COVARIANCE, ROOT, ROOT),
    "walk": lambda: dist.GaussianRandomWalk(0.5, 3),
    "state space": lambda: dist.GaussianStateSpace(3, ROOT, COVARIANCE),
    "circulant": lambda: dist.CirculantNormal(np.zeros(3), np.array([2.0, 0.5, 0.5])),
    "car": lambda: dist.CAR(PAIR, 0.5, 2.0, 1 - np.eye(2)),
    "sparse car": lambda: dist.CAR(PAIR, 0.5, 2.0, 1 - np.eye(2), is_sparse=True),
    "zero sum normal": lambda: dist.ZeroSumNormal(0.5, (3,)),
    "zero sum table": lambda: dist.ZeroSumNormal(0.5, (2, 3)),
    "copula": lambda: dist.GaussianCopula(dist.Normal(PAIR, 2.0), CORRELATION),
    "beta copula": lambda: dist.GaussianCopulaBeta(ONES + 1, ONES + 2, CORRELATION),
    "torus": lambda: dist.SineBivariateVonMises(0.0, 0.1, 1.0, 2.0, 0.3),
    "skewed": lambda: dist.SineSkewed(dist.VonMises(PAIR, 1.0).to_event(1), PAIR / 2),
    "proportion": lambda: dist.BetaProportion(0.3, 5.0),
    "chi2": lambda: dist.Chi2(3.0),
    "inverse gamma": lambda: dist.InverseGamma(3.0, 2.0),
    "log-uniform": lambda: dist.LogUniform(0.1, 2.0),
    "pareto": lambda: dist.Pareto(0.5, 2.0),
    "kumaraswamy": lambda: dist.Kumaraswamy(2.0, 3.0),
    "quantile": lambda: dist.AsymmetricLaplaceQuantile(0.1, 2.0, 0.3),
    "power law": lambda: dist.DoublyTruncatedPowerLaw(-1.5, 0.5, 4.0),
    "relaxed": lambda: dist.RelaxedBernoulliLogits(0.5, 0.2),
}


def described(priors=None, supports=None):
    """As a fit describes them, whose priors have been taken apart as pytrees."""
    priors = as_distributions(in_fixed_order(priors or {}))
    return describe_space(SimpleNamespace(priors=priors, supports=supports or {}))


def through_a_file(settings, folder):
    write_archive(folder / "settings.nc", "trial", settings)
    return read_archive(folder / "settings.nc", "trial")


def a_value(support, shape):
    transform = biject_to(support)
    free = np.random.default_rng(0).normal(size=transform.inverse_shape(shape))
    return transform(jnp.asarray(free))


@pytest.mark.parametrize(
    "name", [*USUAL, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]
)
def test_a_prior_and_its_support_are_rebuilt(name, tmp_path):
    prior = (USUAL | OTHERS)[name]()
    stored = through_a_file(described({"a": prior}, {"a": prior.support}), tmp_path)
    rebuilt, support = stored_priors(stored)["a"], stored_supports(stored)["a"]
    assert type(rebuilt) is type(prior)
    assert (rebuilt.batch_shape, rebuilt.event_shape) == (prior.batch_shape, prior.event_shape)

    def values():
        value = a_value(prior.support, prior.shape())
        others = [a_value(constraint, prior.shape()) for constraint in (rebuilt.support, support)]
        return value, others, prior.log_prob(value), rebuilt.log_prob(value)

    value, others, density, rebuilt_density = jax.jit(values)()
    assert np.isfinite(density).all()
    np.testing.assert_allclose(rebuilt_density, density, rtol=1e-10)
    np.testing.assert_allclose(others, [value, value], rtol=1e-10)


@pytest.mark.parametrize(
    "support",
    [
        constraints.corr_cholesky,
        constraints.l1_ball,
        constraints.ordered_vector,
        constraints.positive_definite,
        constraints.scaled_unit_lower_cholesky,
        constraints.simplex,
        constraints.zero_sum(1),
        constraints.zero_sum(2),
        constraints.cat([constraints.positive, constraints.interval(0.0, 2.0)], -1, [1, 2]),
    ],
    ids=repr,
)
def test_a_support_is_rebuilt(support, tmp_path):
    assert stored_supports(through_a_file(described(supports={"a": support}), tmp_path)) == {
        "a": support
    }


def test_descriptions_that_stored_batches_hash_stay_as_they_were():
    priors = {
        "a": dist.LogNormal(0, 1.5).expand([2]),
        "b": dist.MultivariateNormal(np.zeros(1), np.eye(1)),
        "c": improper(constraints.positive),
    }
    one = np.eye(1)
    expected = {
        "priors": {
            "a": {
                "family": "ExpandedDistribution",
                "base_dist": {"family": "LogNormal", "loc": np.array(0), "scale": np.array(1.5)},
                "batch_shape": (2,),
            },
            "b": {"family": "MultivariateNormal", "loc": np.zeros(1), "scale_tril": one}
            | {"covariance_matrix": one, "precision_matrix": one},
            "c": {"family": "ImproperUniform", "batch_shape": (), "event_shape": ()}
            | {"support": "IndependentConstraint(Positive(lower_bound=0.0), 0)"},
        },
        "supports": {"d": {"kind": "orderedvector"}},
    }
    found = described(priors, {"d": constraints.ordered_vector})
    assert fingerprint(found) == fingerprint(expected)


def test_equal_transformed_priors_are_described_alike_and_others_are_not():
    priors = [transformed(tf.AffineTransform(0.0, scale)) for scale in (2.0, 2.0, 3.0)]
    first, same, other = (fingerprint(described({"a": prior})) for prior in priors)
    assert first == same != other


class Normal(dist.Normal):
    """A user's class with one of NumPyro's names."""


@pytest.mark.parametrize(
    "stored",
    [
        lambda: described({"a": Normal(0.0, 1.0)})["priors"]["a"],
        lambda: {"family": "biject_to"},
        lambda: {"family": "Normal", "loc": "print('run')"},
        lambda: {"family": "TransformedDistribution", "transforms": "[<ExpTransform at 0x7f>]"},
    ],
)
def test_what_is_not_numpyros_is_refused(stored, capsys):
    with pytest.raises(lp.InputError, match="Cannot rebuild the prior of 'a'"):
        stored_priors({"priors": {"a": stored()}})
    assert not capsys.readouterr().out
