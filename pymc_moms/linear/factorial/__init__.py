"""The default Bayesian ANOVA of Rouder, Morey, Speckman and Province (2012)."""
