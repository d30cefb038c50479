"""The names of the files that `calibrate` writes."""

POSTERIOR, SCENE, REPORT = "posterior.nc", "scene.toml", "report.html"
