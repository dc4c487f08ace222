"""The choices that define a multiresolution model."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchsae.data.errors import InputError
from torchsae.sampling.settings import check_choice


@dataclass(frozen=True, kw_only=True)
class Options:
    """See ``Multiresolution``."""

    prior: str = "shared"
    predictors: Sequence[str] | None = None
    kernel: str | None = None
    errors: str | None = None
    link: str = "identity"
    cluster_predictors: bool = False
    max_clusters: int = 32
    impute: str = "cells"
    keep_coefficients: bool = False

    def __post_init__(self) -> None:
        check_choice("prior", self.prior, ("shared", "paper"))
        check_choice("link", self.link, ("identity", "log"))
        if self.errors is None:
            object.__setattr__(self, "errors", "independent" if self.paper else "overlapping")
        if self.kernel is None:
            object.__setattr__(self, "kernel", "elliptical" if self.link == "log" else "block")
        check_choice("errors", self.errors, ("overlapping", "independent"))
        check_choice("kernel", self.kernel, ("block", "elliptical"))
        check_choice("impute", self.impute, ("cells", "rows", "none"))
        check_choice("cluster_predictors", self.cluster_predictors, (False, True))
        check_choice("keep_coefficients", self.keep_coefficients, (False, True))
        if self.link == "log" and self.kernel == "block":
            raise InputError("model.link=log has no exact block draw. Use model.kernel=elliptical.")
        if type(self.max_clusters) is not int or not 1 <= self.max_clusters <= 255:
            raise InputError(f"model.max_clusters must be 1 to 255, not {self.max_clusters!r}.")

    @property
    def paper(self) -> bool:
        return self.prior == "paper"
