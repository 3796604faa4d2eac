// The posterior of configs/swiss.toml under lawpal-gaussian, which peers.py times against ours.
// docs/speed.md has the figures.
//
// It is written for Stan's speed: the loop holds only scalars, constants are dropped, and all that
// can be is vectorised after the loop. On each day, z is the expected number of onsets, y is their
// count, and q is the most likely reporting probability given y. That is the positive root of
// q^2 - 2 h q - y v, in a form that avoids cancellation when h is negative.
data {
  int<lower=1> T;
  vector[T] y;
}
transformed data {
  real n = 8570000;
  vector[T] day = linspaced_vector(T, 1, T) - 23;
}
parameters {
  real<lower=0> beta;
  real<lower=0> rho;
  real<lower=0> gamma;
  real<lower=0, upper=1> alpha;
  real<lower=0.5, upper=1.5> b;
  real<lower=0> d;
  real<lower=0, upper=1> mu_q;
  real<lower=0> sigma_q;
  real<lower=0> i0;
  real<lower=0> e0;
}
model {
  vector[T] hazard = (-beta * alpha / n) - (beta * (1 - alpha) / n) * inv_logit(-b * (day - d));
  real onset = -expm1(-rho);
  real staying = exp(-gamma);
  real v = square(sigma_q);
  real half_mu = mu_q / 2;
  real half_v = -v / 2;
  real S = n - e0 - i0;
  real E = e0;
  real I = i0;
  vector[T] pull = y * v;
  vector[T] q;
  vector[T] seen;
  for (t in 1:T) {
    real kept = S * exp(hazard[t] * I);
    real z = E * onset;
    real h = fma(z, half_v, half_mu);
    real root = sqrt(fma(h, h, pull[t]));
    q[t] = h < 0 ? pull[t] / (root - h) : h + root;
    seen[t] = q[t] * z;
    E += S - kept - z;
    I = fma(I, staying, y[t] + z - seen[t]);
    S = kept;
  }
  target += dot_product(y, log(seen)) - sum(seen) - dot_self(q - mu_q) / (2 * v);
  target += -sum(log1p(pull ./ square(q))) / 2;
  beta ~ normal(2, 0.5);
  rho ~ normal(0.2, 0.1);
  gamma ~ normal(0.2, 0.1);
  alpha ~ beta(2.5, 4);
  d ~ exponential(0.2);
  mu_q ~ beta(1, 2);
  sigma_q ~ exponential(0.1);
  i0 ~ normal(0, 20);
  e0 ~ normal(0, 20);
}
