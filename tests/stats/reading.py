import pymc_moms as moms


def log_bf(fit):
    return moms.summary(fit)["log_bf"].iloc[0]
