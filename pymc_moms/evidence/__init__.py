"""Bayes factors: counted from a fit's draws, or else estimated from new ones.

A term that never left the model has no Bayes factor that could be counted. New chains are then held
inside the models that the fit did not visit, and joined to the posterior by bridge sampling.
In the order in which to read them:

question.py          What is asked: the posterior odds of one set of models against another.
counts.py            The answer that the fit's own draws give, and its error.
estimates.py         An estimate with its standard error, and the runs of draws that it rests on.
bridge_sampling.py   The bridge estimator (Meng and Wong, 1996) and its standard error.
estimator.py         The interface of an estimator, which starts the runs that answer a question.
scheduler.py         Which terms get an estimate, where the next draws go, and when to stop.
table.py             The best estimate so far for each term, checked against the counts.
reweighting.py       The change in a marginal likelihood under another prior, and when to trust it.
store.py             The group of the fit that keeps the estimates, and the estimator.
pymc_model/          The estimator for any PyMC model. Those for the linear model and the ANOVA are
                     `linear.rare.estimator` and `linear.factorial.sampler`.
marginal/            The marginal likelihood of a PyMC model, from the same bridges and scheduler.
closed_form.py       The linear model's exact Bayes factors under g-priors, which need no draws.
everyday/            The exact Bayes factors of the tests in `stats`.
"""
