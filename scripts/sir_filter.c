/* The method lawpal-gaussian for the catalog's SIR model, in plain C.
 *
 * scripts/common.py builds this, and docs/speed.md gives our gradients' times as ratios to it.
 * theta holds beta, gamma, mu_q and sigma_q. In each step, z is the expected number of infections,
 * y is their count, and q is the most likely reporting probability given y. The step's term is the
 * Laplace approximation around q of the Poisson likelihood (Whitehouse 2025,
 * https://arxiv.org/abs/2505.06935).
 */
#include <math.h>

double sir_log_likelihood(const double *theta, double n, const double *counts, int steps) {
    const double beta = theta[0], mu = theta[2], v = theta[3] * theta[3];
    const double recovery = 1 - exp(-theta[1]);
    double susceptible = 0.995 * n, infective = 0.005 * n, total = 0;
    for (int t = 0; t < steps; t++) {
        const double y = counts[t];
        const double z = susceptible * (1 - exp(-beta * infective / n));
        const double b = mu - z * v;
        const double q = (b + sqrt(b * b + 4 * y * v)) / 2;
        const double precision = (y > 0 ? y / (q * q) : 0) + 1 / v;
        total += (y > 0 ? y * log(q * z) : 0) - q * z - lgamma(y + 1);
        total -= (q - mu) * (q - mu) / (2 * v) + log(precision * v) / 2;
        susceptible -= z;
        infective += y + (1 - q) * z - recovery * infective;
    }
    return total;
}

/* Each call gets a different beta, so that the compiler cannot hoist it out of the loop. */
double repeat_sir(const double *theta, double n, const double *counts, int steps, int repeats) {
    double varied[4] = {theta[0], theta[1], theta[2], theta[3]}, total = 0;
    for (int i = 0; i < repeats; i++) {
        varied[0] = theta[0] + 1e-9 * i;
        total += sir_log_likelihood(varied, n, counts, steps);
    }
    return total;
}
