"""ArviZ 0.23 takes no `DataTree`, and programs that were given one must keep working."""

from typing import Any

import arviz
import xarray


class Group(xarray.Dataset):  # type: ignore[no-untyped-call]
    """A dataset that also answers as a node of a tree."""

    __slots__ = ()

    def to_dataset(self, inherit: bool = True) -> xarray.Dataset:
        return xarray.Dataset(self.data_vars, self.coords, self.attrs)

    ds = dataset = property(to_dataset)


class TreeLike(arviz.InferenceData):
    @staticmethod
    def of(data: arviz.InferenceData) -> "TreeLike":
        groups: Any = {
            n: Group(each.data_vars, each.coords, each.attrs) for n, each in data.items()
        }
        return TreeLike(**groups)

    def __getitem__(self, key: str) -> Any:
        return self.to_datatree()[key] if "/" in key else super().__getitem__(key)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(xarray.DataTree, name):
            raise AttributeError(name)
        return getattr(self.to_datatree(), name)
