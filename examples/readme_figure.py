"""Draw the README's figure: cigarette demand across quantiles."""

from pathlib import Path

import numpy as np

from spreg_qr import Panel_IVQR_FE, datasets, quantile_process

cigar = datasets.load_cigarettes()
data = cigar.data.assign(
    sales=lambda d: np.log(d.sales),
    price=lambda d: np.log(d.price / d.cpi),
    income=lambda d: np.log(d.ndi / d.cpi),
)
options = {"model": "lag", "slx_lags": 1, "dynamic": "y", "time_effects": True}
model = Panel_IVQR_FE.from_formula(
    "sales ~ price + income", data, cigar.w, unit="state", time="year", **options
)
print(model.output.round(3))
process = quantile_process(model, [0.1, 0.25, 0.5, 0.75, 0.9])
axes = process.plot(["price", "income", "sales(t-1)", "W_sales"])

target = Path(__file__).parents[1] / "docs" / "images" / "cigarettes.png"
axes.flat[0].figure.savefig(target, dpi=100)
