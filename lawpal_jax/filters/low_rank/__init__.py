"""The moment filter for large models, whose covariance is PAL's plus an excess of low rank.

It builds on ``moment/``, so read that first. Then start here with ``kernel.py``. docs/moment.md
derives the method, and docs/large-models.md says when it is used.

- The covariance: ``form.py`` chooses its rank and blocks, ``layout.py`` packs the variables, and
  ``covariance.py`` stores and truncates it.
- The prediction: ``stages.py`` linearises the model, and ``predict.py`` moves the covariance.
- The update: ``reports.py`` writes each count in terms of a few latent variables, and ``update.py``
  updates those.
- Smoothing: ``errors.py`` has the linear passes, and ``beliefs.py`` turns them into means,
  variances and draws.
- ``guide.py`` approximates the likelihood of later counts, to guide particles.
"""
