import pandas as pd

from ppl_abm import track


def walker(person, times, y=0.0):
    return [(time, person, 1.2 * time, y) for time in times]


def run_on(rows, folder, **options):
    folder.mkdir(exist_ok=True)
    pd.DataFrame(rows, columns=["time", "id", "x", "y"]).to_csv(folder / "in.csv", index=False)
    return track(folder / "in.csv", folder / "run", **options)


def tables_of(run):
    names = [*run.record["tables"], "readings.csv"]
    return {name: (run.folder / name).read_text() for name in names}
