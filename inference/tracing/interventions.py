"""Run a program as it would be after a change, on the random numbers of the unchanged one."""

import zlib
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from inference.distributions import Choice, Sticky
from inference.tracing.handlers import unmasked

RARE = 1e-100


class Intervention(DoMessenger):
    """Pyro's `do`, with common random numbers. Use it inside `seeded`, since it sets the stream.

    Args:
        key: Under handlers of one key, each site draws the same numbers, whatever other sites do.
        values: What sites are set to, as for `pyro.do`.
        barred: For a discrete site, `[options]`: those that can no longer be had. A draw of one
            is made again, by the site's own law over the others.
    """

    def __init__(
        self,
        key: tuple[int, ...],
        values: Mapping[str, Tensor] | None = None,
        barred: Mapping[str, Tensor] | None = None,
    ) -> None:
        super().__init__({})
        self._key, self._values, self._barred = key, values or {}, barred or {}
        self._visits: Counter[str] = Counter()

    def _pyro_sample(self, site: Any) -> None:
        # `do` passes the site as it would have been through the handlers a second time.
        if site_is_subsample(site) or site["is_observed"] or site.get("_intervener_id"):
            return
        name, law = site["name"], site["fn"]
        self._visits[name] += 1
        key = (*self._key, zlib.crc32(name.encode()), self._visits[name])
        torch.default_generator.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
        if name not in self._values and name not in self._barred:
            return
        natural = site["value"] = law.sample() if site["value"] is None else site["value"]
        value = self._values.get(name, natural).to(natural.dtype).expand_as(natural)
        if name in self._barred:
            value = _chosen_again(unmasked(law), value, self._barred[name])
        self.data = {name: value}
        super()._pyro_sample(site)


def _chosen_again(law: Any, value: Tensor, barred: Tensor) -> Tensor:
    if not (again := barred[value.long()]).any():
        return value

    def pick(vectors: Tensor) -> Tensor:
        return vectors.expand(*value.shape, -1)[again]

    options = torch.arange(len(barred))
    if isinstance(law, Sticky):  # even someone who never changes their mind must do so now
        redraw = pick(torch.as_tensor(law.redraw).double().unsqueeze(-1)).clamp(min=RARE)
        chances = redraw * law.fresh(pick) + (1 - redraw) * (
            pick(law.current[..., None]) == options
        )
    else:
        every = options.to(value.dtype).view(-1, *[1] * value.dim())
        chances = pick(law.log_prob(every).double().exp().movedim(0, -1))
    chances = (chances + RARE**3) * ~barred  # even, if the law allows none of the others
    chosen = Choice(chances / chances.sum(-1, keepdim=True)).sample()
    return value.masked_scatter(again, chosen.to(value.dtype))
