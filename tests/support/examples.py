"""Each shipped model of people on a floor, and the manual's variants, as `--model` names them."""

from tests.support.paths import ROOT

EXAMPLES = ROOT / "docs/examples"
MODELS = {
    **{name: name for name in ("station", "grand-central", "concourse")},
    "shoppers": f"{EXAMPLES}/shoppers.py:Shoppers",
    "luggage": f"{EXAMPLES}/luggage.py:Luggage",
    "camera": f"{EXAMPLES}/camera.py:Filmed",
}
