"""Rerun workloads beside their peers, on one core: python -m benchmarks pima diabetes"""

import argparse
import logging
import os
import warnings


def main():
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    import pandas as pd

    from benchmarks import (
        anova,
        bayes_factors,
        discrete,
        everyday,
        figure,
        fine_mapping,
        gradients,
        hard,
        linear,
        marginal,
        networks,
        paper,
        scaling,
        step,
        waiting,
        whole_chain,
    )
    from benchmarks.multimodal import accuracy

    compared = {}
    for module in (linear, step, whole_chain, hard, anova, networks):
        compared |= module.BENCHMARKS
    others = networks.OTHERS | discrete.OTHERS
    others |= {
        "anova-scaling": anova.scaling,
        "bayes-factors": bayes_factors.run,
        "bayes-factors-linear": linear.bayes_factors,
        "convergence": whole_chain.run_convergence,
        "fine-mapping": fine_mapping.run,
        "gradients": gradients.run,
        "marginal": lambda: marginal.run(
            options.models, options.seeds, options.peers, options.particles
        ),
        "multimodal": accuracy.run,
        "paper": paper.run,
        "scaling": scaling.run,
        "stats": everyday.run,
        "waiting": waiting.run,
    }
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("workloads", nargs="+", choices=[*compared, *others, "all"])
    parser.add_argument("--figure", help="where to save a figure of the ratios")
    parser.add_argument("--csv", help="where to save the table")
    marginal.add_options(parser)
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", "Too few changes|The chains disagree")

    tables = []
    for name in compared if "all" in options.workloads else options.workloads:
        if name in others:
            others[name]()
            continue
        table = pd.DataFrame(compared[name]())
        table.insert(0, "workload", name)
        table["ratio"] = table["rate"] / table["rate"][~table["ours"]].max()
        print(
            table.drop(columns="ours").to_string(
                index=False, float_format="{:.4g}".format, na_rep=""
            ),
            end="\n\n",
            flush=True,
        )
        tables.append(table)
    if options.csv:
        pd.concat(tables).to_csv(options.csv, index=False)
    if options.figure:
        figure.save(pd.concat(tables), options.figure)


if __name__ == "__main__":
    main()
