"""Print the tables of docs/benchmarks.md."""

import argparse
import sys
from pathlib import Path

from benchmarks import analysis, discrete, files, gaussian, general, laplacian, likelihood, simulations, sparse, survey
from benchmarks.measure import ROOT, Data, Skipped

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        gaussian.peers_on_stocks,
        analysis.lasso_path,
        discrete.symptoms,
        analysis.bootstrap,
        files.polychoric,
        gaussian.yardsticks,
        gaussian.error_bound,
        general.general_terms,
        general.general_peers,
        general.general_terms_at_the_limit,
        laplacian.laplacians,
        gaussian.many_variables,
        sparse.sparse_growth,
        sparse.sparse_graphs,
        sparse.sparse_peers,
        gaussian.overheads,
        gaussian.start_up,
        discrete.dense_ising,
        discrete.grids,
        discrete.full_mtp2,
        discrete.boundaries_and_cliques,
        survey.questionnaires,
        survey.thousand_items,
        analysis.long_inputs,
        likelihood.covariance_graphs,
        simulations.levels,
        simulations.mixed_levels,
        simulations.coverage,
        simulations.recovery,
        survey.graph_recovery,
        survey.exact_agreement,
    )
}
ON_REQUEST = {discrete.largest_mtp2.__name__: discrete.largest_mtp2}  # which would double the time of all the others

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument(
    "names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(BENCHMARKS)}; also {', '.join(ON_REQUEST)}"
)
parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data", help="the folder of real data sets")
options = parser.parse_args()
if unknown := set(options.names) - BENCHMARKS.keys() - ON_REQUEST.keys():
    parser.error(f"there is no benchmark {unknown.pop()}")
print("| problem | posdsl (residual) | against (residual) | ratio | target |\n| --- | --- | --- | --- | --- |")
for name in options.names or BENCHMARKS:
    try:
        for row in (BENCHMARKS | ON_REQUEST)[name](Data(options.data)):
            print(row, flush=True)
    except Skipped as reason:
        print(f"{name} was skipped: {reason}", file=sys.stderr)
