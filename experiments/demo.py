"""A truss's failure probability, updated by two rounds of measurements: one analysis, then many at once."""

import time

import jax

import ruq_jax as ruq

STAGES = {
    "truss": "prior",
    "truss_stage1": "A1 and A2 measured",
    "truss_stage2": "P1 and P6 measured too",
}


def main(runs=16):
    print(f"A 23-bar truss fails if it deflects by 0.14 m. RU-SAIS, {runs} independent runs of each stage.")
    print("Each stage compiles once, and goes on from the stage before.\n")
    print(f"{'':24}{'first run':-^42}  {f'all {runs} runs':-^20}")
    print(
        f"{'stage':24}{'Pf':11}{'95 % interval':24}{'calls':9}{'mean Pf':12}{'spread':10}{'reference':12}time"
    )
    earlier = None
    for seed, (name, label) in enumerate(STAGES.items()):
        entry, started = ruq.catalog.get(name), time.perf_counter()
        study = ruq.replicate(
            jax.random.key(seed),
            entry.problem,
            ruq.RUSAIS(),
            runs=runs,
            warm_start=earlier,
            keep_proposals=True,
        )
        results, summary, earlier = study.results, study.summary(), study
        low, high = results.interval()
        print(
            f"{label:24}{results.pf[0]:<11.3e}{f'{low[0]:.3e} to {high[0]:.3e}':24}{results.calls[0]:<9,}"
            f"{summary.mean:<12.3e}{f'{100 * summary.cov:.1f} %':10}{entry.reference:<12.3e}"
            f"{time.perf_counter() - started:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
