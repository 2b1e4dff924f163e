"""Data that ship with the package."""

from importlib import resources

import pandas as pd

__all__ = ["diabetes"]


def diabetes() -> tuple[pd.DataFrame, pd.Series]:
    """Disease progression after one year in 442 diabetes patients, in raw units.

    The data are from Efron, Hastie, Johnstone and Tibshirani (2004), "Least angle regression",
    The Annals of Statistics 32(2), 407-499, as scikit-learn distributes them (BSD 3-clause).

    Returns
    -------
    X : DataFrame
        Age, sex, body mass index, mean blood pressure and six blood serum measurements: ``AGE``,
        ``SEX``, ``BMI``, ``BP`` and ``S1`` to ``S6``.
    y : Series
        A measure of the disease's progression one year after those were taken.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> X.shape
    (442, 10)
    """
    with (resources.files(__name__) / "diabetes.csv").open() as file:
        table = pd.read_csv(file, dtype=float)
    return table.drop(columns="y"), table["y"]
