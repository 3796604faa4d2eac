"""Check that the cache never gives a stale fit after the starter's model file is edited.

    python -m scripts.studies.edited_starter

It fits the starter to Swiss counts, and then edits its model file in five ways. After each edit,
the fit with the cache of all those before must have changed, and must equal the same fit with an
empty cache. docs/development.md lists it among the studies.
"""

import tempfile
from pathlib import Path

from scripts.benchmarks.commands import ROOT, fresh_folder, lawpal
from scripts.common import machine, show, swiss_days

EDITS = {
    "another compartment": ('* x["I"] /', '* x["E"] /'),
    "a constant": ("0.5 **", "0.6 **"),
    "an initial value": ('"E": latent', '"E": 1.5 * latent'),
    "a table of 365 days": (
        "return reproduction /",
        "import jax.numpy as jnp\n"
        "    return jnp.asarray([1.0] * 20 + [0.9] * 345)[t.astype(int)] * reproduction /",
    ),
    "that table's numbers": ("[0.9] * 345", "[0.8] * 345"),
}

if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        work, rows = Path(name), []
        swiss_days(60).to_csv(work / "cases.csv", index=False)
        lawpal(ROOT, work, "init", "cases.csv", "--population", 8_570_000, "--out", "starter")
        model, fit = work / "starter/model.py", ("fit", work / "starter/config.toml", "--json")
        before = lawpal(ROOT, work, *fit)[1]
        for edit, (old, new) in EDITS.items():
            assert old in model.read_text(), edit
            model.write_text(model.read_text().replace(old, new))
            cached, expected = (
                lawpal(ROOT, folder, *fit)[1] for folder in (work, fresh_folder(work))
            )
            rows.append({"Edit": edit, "Changed": cached != before, "Equal": cached == expected})
            before = cached
        show(rows)
        assert all(row["Changed"] and row["Equal"] for row in rows)
