"""What `afdr fit` prints."""

import math

from pipeline.cli.printing import print_json, print_table, print_text
from pipeline.identification.model_fit import Fit
from pipeline.report.tables import Table
from pipeline.report.words import ESTIMATE
from pipeline.support.display import count, quoted


def print_fit(fit: Fit, json: bool) -> None:
    if json:
        files = {name: str(getattr(fit, name)) for name in ("study_file", "model_file", "figure_file")}
        tables = {name: getattr(fit, name).to_dict("records") for name in ("units", "bands")}
        print_json(files | {"order": fit.order, "delays": fit.delays, "notes": fit.notes} | tables)
        return
    delay = (
        f", of which {sum(fit.delays)} {'is' if sum(fit.delays) == 1 else 'are'} pure delay" if any(fit.delays) else ""
    )
    print_text(f"The model has {count(fit.order, 'state')}{delay}. The controller is proved to stabilise it.")
    errors = ["‖Ĝ − G‖/‖G‖", "peak |T − T̂|"]
    header = ["unit", *errors, "error of its own model"][: 3 + (len(fit.units) > 1)]
    rows = [
        [each.name, f"{each.relative_error:.1%}", f"{each.peak_error:.3g}", f"{each.own_error:.1%}"][: len(header)]
        for each in fit.units.itertuples()
    ]
    print_table(Table("Error by unit", header, rows))
    rows = [
        [
            f"{each.low_hz:.5g} to {each.high_hz:.5g}",
            f"{each.lines:,}",
            f"{each.relative_error:.1%}",
            f"{each.peak_error:.3g}",
            "–" if math.isnan(each.coherence) else f"{each.coherence:.2f}",
        ]
        for each in fit.bands.itertuples()
    ]
    print_table(Table("Error by band", ["Hz", "lines", *errors, "coherence"], rows))
    print()
    for each in fit.units.itertuples():
        noise = "" if math.isnan(each.unseen_noise) else f", where noise alone would give {each.unseen_noise:.1%}"
        print_text(f"{each.name}: on data that the fit did not see, the error is {each.unseen_error:.1%}{noise}.")
    print_text(" ".join(fit.notes))
    print_text(f"It is |T − T̂| that limits β, so the fit is closest where the loop is sensitive. {ESTIMATE}")
    print(f"\nModel:   {fit.model_file}\nPicture: {fit.figure_file}")
    print(f"Next:    afdr tune {quoted(fit.study_file)} --max-amplification 3")
