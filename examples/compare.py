"""What both examples print."""

import warnings

import quietfield as qf

warnings.simplefilter("ignore", qf.QuietfieldWarning)  # they are counted instead


def show(title, result):
    places = "  ".join("({:z.0f}, {:z.0f}, {:z.0f})".format(*p) for p in result.positions() * 1e3)
    print(f"{title:24} gof {result.gof:.2f}  {len(result.warnings)} warnings  {places} mm")


def compare(data, window, n_sources):
    """The comparisons that Sekihara 1997 and Jun 2006 made on their own recordings."""
    for title, method, model in (
        ("conventional MUSIC", "music", "white"),
        ("noise-covariance MUSIC", "music", "spatial"),
        ("moving dipole", "moving-dipole", "white"),
    ):
        show(title, qf.localize(data, window, method, noise_model=model, n_sources=n_sources))
    alone = qf.Bayes(
        calibrate=False,
        noise_scale="paper",
        courses="paper",
        prior="uniform",
        max_sources=6,
        max_steps=20_000,
    )
    for model in ("diagonal", "toeplitz"):
        show(f"{model}, count free", qf.localize(data, window, alone, noise_model=model))
        show(
            f"{model}, count given",
            qf.localize(data, window, alone, noise_model=model, n_sources=n_sources),
        )
