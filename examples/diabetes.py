"""Which of ten measurements predict the progression of diabetes? `make demo` runs this."""

import pymc as pm

import pymc_moms as moms

# Table 1 of van den Bergh, Clyde, Raftery and Marsman, by exact enumeration.
PAPER = [0.079, 0.987, 1.000, 1.000, 0.661, 0.453, 0.515, 0.257, 1.000, 0.125]


def main():
    X, y = moms.datasets.diabetes()
    with pm.Model():
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        beta = moms.JZS("beta", X, sigma)
        pm.Normal("y", pm.Flat("intercept") + X.values @ beta, sigma, observed=y)
        fit = pm.sample(2000, chains=4, random_seed=1)
    table = moms.summary(fit)
    table.insert(2, "paper", PAPER)
    print(table.to_string(float_format="{:.3f}".format, formatters={"ess": "{:.0f}".format}))


if __name__ == "__main__":
    main()
