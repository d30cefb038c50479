import numpy as np
import pytest

from ppl_abm import InputError
from ppl_abm.files.projection import Projection

pytestmark = pytest.mark.usefixtures("every_warning_is_expected")

LEEDS = [[-1.55, 53.8], [-1.549, 53.8]]  # 65.9 m apart


@pytest.mark.parametrize(
    "crs", ["EPSG:3857", "EPSG:900913", "ESRI:102100", "EPSG:4087", "EPSG:6933", "+proj=merc"]
)
def test_a_map_that_is_stretched_at_the_site_is_refused_and_its_points_are_converted(crs):
    import pyproj

    with pytest.raises(InputError, match="true metres"):
        Projection(crs).to_metres(LEEDS)
    onto = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
    points = [onto.transform(*point) for point in LEEDS]
    one, other = Projection.for_points(points, crs).to_metres(points, crs)
    assert np.linalg.norm(one - other) == pytest.approx(65.9, abs=0.2)


@pytest.mark.parametrize("crs", ["EPSG:27700", "EPSG:32630", "EPSG:32631", "EPSG:3035"])
def test_a_true_map_is_taken(crs):
    one, other = Projection(crs).to_metres(LEEDS)
    assert np.linalg.norm(one - other) == pytest.approx(65.9, abs=0.2)
