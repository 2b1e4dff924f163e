"""A formula's left side: the response, and any trials or censoring that come with it."""

from pymc_moms.formula.survival import read_surv
from pymc_moms.formula.syntax import Node, Token, as_name, is_bar

# The calls on the left side that give a response and one more column, and that column's role.
_PAIRS = dict(p="trials", prop="trials", proportion="trials", cbind="trials")


def _instead_of(addition: Node) -> str:
    """Advice for an addition to the response that brms has and we lack, such as weights()."""
    calls = [node for node in addition.walk() if node.kind == "call" and node.args]
    if weights := [node.args[0] for node in calls if node.calls("weights")]:
        name = weights[0].value if weights[0].kind == "name" else "w"
        return (
            f"Take weights({weights[0].source}) out. If it counts identical rows, repeat them: "
            f"data.take(np.arange(len(data)).repeat(data[{name!r}])). If it divides the error "
            "variance of a Gaussian model without random effects, pass it to linear.sample or "
            "linear.enumerate_models as their argument `weights`. In models.regression, that "
            "argument counts identical rows."
        )
    if addition.calls("se") and addition.args:
        return "For known standard errors, use the argument `se` of models.regression."
    if addition.calls("cens"):
        return 'For a censored time, write Surv(time, event) ~ with family="weibull" or "cox".'
    if addition.calls("rate") and addition.args:
        return f"For an exposure, add offset(log({addition.args[0].source})) to the right side."
    return "For another likelihood, write the model in PyMC, with SpikeSlab on its coefficients."


def read_left(left: Node) -> tuple[Node, dict[str, Node]]:
    """The response, and any other column that the left side gives, by its role."""
    additions = {}
    if is_bar(left):
        addition = left.args[1]
        if left.value != ("|",) or not addition.calls("trials") or len(addition.args) != 1:
            raise addition.error(
                f"After the response, '|' takes only trials(n). {_instead_of(addition)}"
            )
        left, additions = left.args[0], {"trials": addition.args[0]}
    elif left.calls("Surv"):
        left, additions = read_surv(left)
    elif left.calls(*_PAIRS):
        if len(left.args) != 2 or any(each.kind == "keyword" for each in left.args):
            raise left.error(
                f"{left.value}() takes two arguments without names, as in cbind(successes, "
                "failures) or p(successes, trials). A formula has one response."
            )
        first, second = left.args
        if left.calls("cbind"):
            plus = Token("symbol", "+", left.tokens[0].start, left.tokens[0].source)
            second = Node("chain", ("+",), (first, second), (plus,))
        left, additions = first, {_PAIRS[left.value]: second}
    elif left.kind in ("chain", "prefix"):
        raise left.error(
            f"The response is one variable. To compute it, write I({left.source}); to model "
            "several, fit each by itself."
        )
    if left.kind in ("number", "dot"):
        raise left.error("The response must be a column, or a function of columns.")
    return as_name(left), additions
