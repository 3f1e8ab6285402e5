"""The coverage of the 68% interval on a normalisation, by treatment and number of events."""

import os

from support import detector, specs

import pyhf_response

EVENTS = (500, 1000, 2000, 5000, 20_000, 50_000)


def main():
    print("| toys | events | effective toys | `marginal` | warned | `gaussian` |")
    for n_toys in (100, 1000):
        for events in EVENTS:
            # With 100 toys, ten sets are averaged: one alone has only 100 detectors to draw.
            seeds = range(1000 // n_toys)
            rows = {"marginal": [], "gaussian": []}
            for seed in seeds:
                spec = detector.workspace(events, n_toys + 1, seed)
                for treatment, own in rows.items():
                    options = {"pseudo_experiments": 1000 // len(seeds), "seed": seed + events}
                    workers = os.cpu_count() if n_toys > 100 else 1
                    data, model = specs.loaded(spec, treatment=treatment)
                    own.append(
                        pyhf_response.coverage(
                            data, model, truth={"mu": 1}, workers=workers, **options
                        )
                    )
            marginal, warned, effective, gaussian = (
                sum(getattr(result, key) or 0 for result in rows[treatment]) / len(seeds)
                for treatment, key in (
                    ("marginal", "coverage"),
                    ("marginal", "warned"),
                    ("marginal", "median_effective_toys"),
                    ("gaussian", "coverage"),
                )
            )
            print(
                f"| {n_toys:,} | {events:,} | {effective:.1f} |",
                f"{marginal:.0%} | {warned:.0%} | {gaussian:.0%} |",
                flush=True,
            )
