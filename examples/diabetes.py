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
        fit = moms.sample(4000, random_seed=1)
    table = moms.summary(fit)
    print(table, end="\n\n")
    print(
        f"The largest difference from the paper's exact pip: {abs(table['pip'] - PAPER).max():.3f}"
    )


if __name__ == "__main__":
    main()
