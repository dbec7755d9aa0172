"""Run the benchmarks that are named, or all, and print their tables. Keep the machine otherwise idle."""

import argparse
import os
import platform

from zoma_node import threads


def main() -> None:
    threads.pin_numpy()  # before NumPy is imported, as in a node
    from benchmarks import (
        crossings,
        estimates,
        exchange,
        fine_tuning,
        fitting,
        growth,
        large,
        noisy,
        reading,
        saddles,
        untuned,
        wire,
    )

    anyone = [exchange.exchange, exchange.whole_round, estimates.linear_probes, estimates.classifier]
    anyone += [growth.more_nodes, growth.more_dimensions, growth.more_rounds, wire.latency, wire.compression]
    anyone += [reading.reading, untuned.bbob, untuned.games, untuned.paper_steps, untuned.classifier_steps]
    anyone += [untuned.raw_tables, fitting.calibrations, saddles.minimax, noisy.noise]
    anyone += [large.transformer, large.beside_mezo, large.learning_beside_mezo]
    anyone += [large.memory, large.classifier_bytes, large.scalars_with_more_nodes]
    anyone += [fine_tuning.fine_tuning_beside_mezo, fine_tuning.cost_of_a_call, crossings.crossings]
    root = [wire.meter, wire.bandwidth]
    known = {benchmark.__name__.replace("_", "-"): benchmark for benchmark in anyone + root}

    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    names = parser.parse_args().names or list(known)
    if unknown := [name for name in names if name not in known]:
        parser.error(f"there is no benchmark '{unknown[0]}'. Use one of: {', '.join(known)}.")
    print(f"{platform.platform()}, {threads.usable_cores()} cores, Python {platform.python_version()}")
    for name in names:
        if known[name] in root and os.geteuid():
            print(f"\n{name}: not run, because network namespaces need root")
        else:
            known[name]()


main()
