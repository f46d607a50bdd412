"""Neural multiple Lyapunov functions: one unique-zero network per topology."""

import torch
from torch import Tensor, nn


def _soft_sign(u: Tensor) -> tuple[Tensor, Tensor]:
    """u / sqrt(1 + u²) and its slope."""
    root = (1 + u * u).rsqrt()
    return u * root, root * root * root


class LyapunovNetworks(nn.Module):
    """V = |y + B h(K y)|² + |floor · y|², where y = L · (deviation from the equilibrium).

    L is invertible, h(0) = 0 and the last term keeps every layer injective, so V is zero at the
    equilibrium alone. h has no slope at zero and B starts at zero, so V starts as the quadratic
    form |`frame` · deviation|². Inputs are (topologies, batch, coordinates).
    """

    frame: Tensor

    def __init__(self, frame: Tensor, width: int, floor: float) -> None:
        super().__init__()
        count, size, _ = frame.shape
        self.floor = floor
        self.register_buffer("frame", frame / (1 + floor**2) ** 0.5)
        self.shear = nn.Parameter(torch.zeros(count, size, size))
        self.scale = nn.Parameter(torch.zeros(count, 1, 1))
        self.inner = nn.Parameter(torch.randn(count, width, size) / size**0.5)
        self.bias = nn.Parameter(0.5 * torch.randn(count, 1, width).sign())
        self.outer = nn.Parameter(torch.zeros(count, size, width))
        self.coupling = nn.Parameter(torch.full((count, count), -5.0))

    def linear(self) -> Tensor:
        """L: a triangular matrix with a positive diagonal, times the frame."""
        diagonal = self.shear.diagonal(dim1=1, dim2=2).exp().diag_embed()
        return self.scale.exp() * (self.shear.triu(1) + diagonal) @ self.frame

    def metzler(self) -> Tensor:
        """Off-diagonal entries are not negative, and each column sums to zero.

        The first column is zero, so that the operated topology's V falls without help, and tells
        which faults may be left alone.
        """
        free = 1 - torch.eye(len(self.coupling), device=self.coupling.device)
        free[:, 0] = 0
        weights = free * nn.functional.softplus(self.coupling)
        return weights - weights.sum(dim=0).diag()

    def forward(self, deviation: Tensor) -> Tensor:
        """V, (topologies, batch)."""
        y = deviation @ self.linear().mT
        return self._value(y, self._layers(y)[0])

    def with_derivative(self, deviation: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
        """V, and how fast it changes when the state moves at these rates."""
        linear = self.linear().mT
        y, moving = deviation @ linear, rates @ linear
        phi, slope = self._layers(y)
        turning = moving + (slope * (moving @ self.inner.mT)) @ self.outer.mT
        return self._value(y, phi), 2 * (phi * turning + self.floor**2 * y * moving).sum(dim=-1)

    def _value(self, y: Tensor, phi: Tensor) -> Tensor:
        return (phi * phi + self.floor**2 * y * y).sum(dim=-1)

    def _layers(self, y: Tensor) -> tuple[Tensor, Tensor]:
        u = y @ self.inner.mT
        (bent, slope), (rest, tangent) = _soft_sign(u + self.bias), _soft_sign(self.bias)
        return y + (bent - rest - tangent * u) @ self.outer.mT, slope - tangent
